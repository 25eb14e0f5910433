// Fill-reducing ordering by approximate minimum degree (Amestoy, Davis and Duff, 1996).
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <utility>
#include <vector>

namespace cholesky {

using Ints = std::vector<int>;
using Offsets = std::vector<std::int64_t>;

// The pattern of a symmetric matrix in compressed rows.
struct Pattern {
    int n;
    const int *start, *index;
};

// Elimination on the quotient graph: an eliminated pivot becomes an element, which stands for the
// clique of its neighbours, and variables with the same neighbours merge into one of greater weight.
class MinimumDegree {
  public:
    explicit MinimumDegree(const Pattern &A)
        : n(A.n), nodes(n), elements(n), bucket(n + 1, -1), seen(n, 0) {
        // Dense rows would make every degree update slow, and belong last anyway.
        const double limit = std::max(16.0, 10 * std::sqrt(double(n)));
        for (int v = 0; v < n; ++v) {
            nodes[v].last_member = v;
            if (A.start[v + 1] - A.start[v] > limit) {
                nodes[v].weight = 0;
                dense.push_back(v);
            }
        }
        lists.reserve(A.start[n]);
        for (int v = 0; v < n; ++v) {
            Node &node = nodes[v];
            if (!node.weight) continue;
            node.start = int(lists.size());
            for (int q = A.start[v]; q < A.start[v + 1]; ++q)
                if (A.index[q] != v && nodes[A.index[q]].weight) lists.push_back(A.index[q]);
            node.degree = node.length = int(lists.size()) - node.start;
            enqueue(v);
        }
    }

    Ints run() {
        order.reserve(n);
        while (order.size() + dense.size() < std::size_t(n)) {
            while (bucket[lowest] < 0) ++lowest;
            const int pivot = bucket[lowest];
            dequeue(pivot);
            emit(pivot);
            gather_clique(pivot);
            update_neighbours(pivot);
            merge_twins();
            store_element(pivot);
        }
        order.insert(order.end(), dense.begin(), dense.end());
        return std::move(order);
    }

  private:
    // A variable's list holds its `n_elements` elements, then its neighbouring variables.
    struct Node {
        int start = 0, length = 0, n_elements = 0, weight = 1, degree = 0, clique_of = -1;
        int previous = -1, next = -1, next_member = -1, last_member = -1;
    };
    // `outside` is the weight not in the clique of pivot `counted_for`. An absorbed element weighs 0.
    struct Element {
        std::int64_t start = 0;
        int length = 0, weight = 0, outside = 0, counted_for = -1;
    };

    int n, lowest = 0;
    std::int64_t stamp = 0;
    std::vector<Node> nodes;
    std::vector<Element> elements;
    Ints bucket, lists, members, clique, dense, order;
    Offsets seen;
    std::vector<std::pair<unsigned, int>> hashes;

    void enqueue(int v) {
        Node &node = nodes[v];
        node.previous = -1;
        node.next = std::exchange(bucket[node.degree], v);
        if (node.next >= 0) nodes[node.next].previous = v;
        lowest = std::min(lowest, node.degree);
    }

    void dequeue(int v) {
        const Node &node = nodes[v];
        if (node.next >= 0) nodes[node.next].previous = node.previous;
        (node.previous >= 0 ? nodes[node.previous].next : bucket[node.degree]) = node.next;
    }

    void emit(int v) {
        nodes[v].weight = 0;
        for (; v >= 0; v = nodes[v].next_member) order.push_back(v);
    }

    void gather_clique(int pivot) {
        clique.clear();
        auto add = [&](int v) {
            if (!nodes[v].weight || nodes[v].clique_of == pivot) return;
            nodes[v].clique_of = pivot;
            clique.push_back(v);
            dequeue(v);
        };
        const Node &node = nodes[pivot];
        const int *list = lists.data() + node.start;
        for (int a = 0; a < node.n_elements; ++a) {
            Element &element = elements[list[a]];
            if (!std::exchange(element.weight, 0)) continue;
            for (int b = 0; b < element.length; ++b) add(members[element.start + b]);
        }
        for (int a = node.n_elements; a < node.length; ++a) add(list[a]);
    }

    // Prune the lists of the clique's variables, and bound their degrees outside the clique.
    void update_neighbours(int pivot) {
        for (int v : clique)
            for (int a = 0; a < nodes[v].n_elements; ++a) {
                Element &element = elements[lists[nodes[v].start + a]];
                if (std::exchange(element.counted_for, pivot) != pivot) element.outside = element.weight;
                element.outside -= nodes[v].weight;
            }
        hashes.clear();
        for (int v : clique) {
            Node &node = nodes[v];
            int *list = lists.data() + node.start, kept = 0;
            std::int64_t degree = 0;
            unsigned hash = 0;
            for (int a = 0; a < node.n_elements; ++a) {
                Element &element = elements[list[a]];
                if (element.outside <= 0) {
                    element.weight = 0;
                    continue;
                }
                degree += element.outside;
                hash += list[kept++] = list[a];
            }
            const int kept_elements = kept;
            for (int a = node.n_elements; a < node.length; ++a) {
                const Node &other = nodes[list[a]];
                if (!other.weight || other.clique_of == pivot) continue;
                degree += other.weight;
                hash += list[kept++] = list[a];
            }
            if (!kept) {  // adjacent to the clique alone, so eliminating it now adds no fill
                emit(v);
                continue;
            }
            // There is room: the list has lost the pivot, or an element that the pivot absorbed.
            list[kept] = list[kept_elements];
            list[kept_elements] = list[0];
            list[0] = pivot;
            node.n_elements = kept_elements + 1;
            node.length = kept + 1;
            node.degree = int(std::min<std::int64_t>(node.degree, degree));
            hashes.emplace_back(hash, v);
        }
    }

    void merge_twins() {
        std::sort(hashes.begin(), hashes.end());
        for (std::size_t a = 0; a + 1 < hashes.size(); ++a) {
            Node &node = nodes[hashes[a].second];
            if (!node.weight || hashes[a + 1].first != hashes[a].first) continue;
            ++stamp;
            for (int q = 0; q < node.length; ++q) seen[lists[node.start + q]] = stamp;
            for (std::size_t b = a + 1; b < hashes.size() && hashes[b].first == hashes[a].first; ++b) {
                Node &twin = nodes[hashes[b].second];
                const int *list = lists.data() + twin.start;
                if (!twin.weight || twin.length != node.length ||
                    !std::all_of(list, list + twin.length, [&](int v) { return seen[v] == stamp; }))
                    continue;
                node.weight += std::exchange(twin.weight, 0);
                nodes[node.last_member].next_member = hashes[b].second;
                node.last_member = twin.last_member;
            }
        }
    }

    void store_element(int pivot) {
        Element &element = elements[pivot];
        element.start = std::int64_t(members.size());
        for (int v : clique) element.weight += nodes[v].weight;
        const int remaining = n - int(order.size() + dense.size());
        for (int v : clique) {
            Node &node = nodes[v];
            if (!node.weight) continue;
            node.degree = std::min(node.degree + element.weight, remaining) - node.weight;
            enqueue(v);
            members.push_back(v);
            ++element.length;
        }
    }
};

}  // namespace cholesky
