// Symbolic analysis: the elimination tree, its supernodes, and where each number goes.
#pragma once

#include <numeric>
#include <stdexcept>

#include "cholesky_ordering.hpp"

namespace cholesky {

inline std::int64_t triangle(std::int64_t size) { return size * (size + 1) / 2; }

// An ordering in which each subtree is contiguous, with its tree and the factor's column counts.
struct Elimination {
    Ints order, position, parent, count;

    Elimination(const Pattern &A, Ints initial) : order(std::move(initial)), position(A.n), parent(A.n, -1) {
        for (int j = 0; j < A.n; ++j) position[order[j]] = j;
        Ints ancestor(A.n, -1);
        for (int i = 0; i < A.n; ++i)
            for (int q = A.start[order[i]]; q < A.start[order[i] + 1]; ++q)
                for (int j = position[A.index[q]]; j >= 0 && j < i;) {
                    if (ancestor[j] < 0) parent[j] = i;
                    j = std::exchange(ancestor[j], i);
                }
        count_columns(A, postorder());
    }

  private:
    // Renumber the tree, and return the size of each subtree.
    Ints postorder() {
        const int n = int(order.size());
        Ints size(n, 1), label(n), free_end(n), new_order(n), new_parent(n), new_size(n);
        for (int j = 0; j < n; ++j)
            if (parent[j] >= 0) size[parent[j]] += size[j];
        for (int j = n - 1, roots_end = n; j >= 0; --j) {
            int &end = parent[j] < 0 ? roots_end : free_end[parent[j]];
            const int k = free_end[j] = label[j] = end - 1;
            end -= size[j];
            new_order[k] = order[j];
            new_parent[k] = parent[j] < 0 ? -1 : label[parent[j]];
            new_size[k] = size[j];
            position[order[j]] = k;
        }
        order.swap(new_order);
        parent.swap(new_parent);
        return new_size;
    }

    // Gilbert, Ng and Peyton (1994): each row of the factor is a subtree, counted at its leaves and
    // discounted at their common ancestors and above its root.
    void count_columns(const Pattern &A, const Ints &size) {
        count.assign(A.n, 0);
        Ints latest(A.n, -1), set(A.n);
        std::iota(set.begin(), set.end(), 0);
        for (int j = 0; j < A.n; ++j) {
            for (int q = A.start[order[j]]; q < A.start[order[j] + 1]; ++q) {
                const int i = position[A.index[q]];
                if (i < j) continue;
                int other = std::exchange(latest[i], j);
                if (other > j - size[j]) continue;
                ++count[j];
                if (other < 0) continue;
                while (set[other] != other) other = set[other] = set[set[other]];
                --count[other];
            }
            if (parent[j] < 0) continue;
            set[j] = parent[j];
            count[parent[j]] += count[j] - 1;
        }
    }
};

// Consecutive columns of the factor, stored as one dense column-major panel of `width + below` rows.
struct Supernode {
    int first = 0, width = 0, below = 0;
    int child = -1, sibling = -1;  // children, from the last to the first
    int entries_begin = 0, entries_end = 0;
    std::int64_t rows = 0, panel = 0;
    int height() const { return width + below; }
};

// An entry of the matrix: its two places in the data, and its place in its supernode's panel.
struct Entry {
    int lower, upper, row, column;
};

struct Symbolic {
    int n, nnz, tallest = 0, most_below = 0;
    std::int64_t size = 0, stack_size = 0;
    Ints order;
    Ints rows;      // each supernode's rows below its own columns
    Ints relative;  // the place of each of those among the rows of the parent's panel
    std::vector<Supernode> supernodes;
    std::vector<Entry> entries;

    explicit Symbolic(const Pattern &A) : n(A.n), nnz(A.start[A.n]) {
        const Ints mirror = mirror_entries(A);
        Elimination tree(A, MinimumDegree(A).run());
        partition(tree);
        lay_out(A, tree, mirror);
        order = std::move(tree.order);
    }

  private:
    // Find the transpose of each entry, which also checks the pattern.
    static Ints mirror_entries(const Pattern &A) {
        Ints mirror(A.start[A.n]), cursor(A.start, A.start + A.n);
        for (int i = 0; i < A.n; ++i) {
            bool valid = true, diagonal = false;
            for (int q = A.start[i], previous = -1; valid && q < A.start[i + 1]; previous = A.index[q++]) {
                const int j = A.index[q];
                valid = j > previous && j < A.n && cursor[j] < A.start[j + 1] && A.index[cursor[j]] == i;
                if (valid) mirror[q] = cursor[j]++;
                diagonal |= i == j;
            }
            if (!valid || !diagonal)
                throw std::invalid_argument("The pattern must be symmetric and sorted, with a full diagonal.");
        }
        return mirror;
    }

    // Join columns of equal structure, then join a child to its parent where that stores few zeros.
    void partition(const Elimination &tree) {
        Offsets nonzeros;
        for (int j = 0; j < n; ++j) {
            Supernode node;
            node.first = j;
            std::int64_t filled = tree.count[j];
            while (tree.parent[j] == j + 1 && tree.count[j] == tree.count[j + 1] + 1) filled += tree.count[++j];
            node.width = j + 1 - node.first;
            node.below = tree.count[j] - 1;
            while (node.first > 0 && tree.parent[node.first - 1] >= 0 && tree.parent[node.first - 1] <= j) {
                const int width = node.width + supernodes.back().width;
                const std::int64_t stored = triangle(width) + std::int64_t(width) * node.below;
                const double tolerated = width <= 4 ? 0.4 : width <= 16 ? 0.25 : 0.05;
                if (stored - filled - nonzeros.back() > tolerated * stored) break;
                node.first = supernodes.back().first;
                node.width = width;
                filled += nonzeros.back();
                supernodes.pop_back();
                nonzeros.pop_back();
            }
            supernodes.push_back(node);
            nonzeros.push_back(filled);
        }
    }

    void lay_out(const Pattern &A, const Elimination &tree, const Ints &mirror) {
        const int total = int(supernodes.size());
        Ints owner(n), seen(n, -1), place(n);
        std::int64_t stacked = 0, n_rows = 0;
        for (int s = 0; s < total; ++s) {
            std::fill_n(owner.begin() + supernodes[s].first, supernodes[s].width, s);
            supernodes[s].rows = n_rows;
            n_rows += supernodes[s].below;
        }
        rows.resize(n_rows);
        relative.resize(n_rows);
        entries.reserve((std::size_t(nnz) + n) / 2);
        for (int s = 0; s < total; ++s) {
            Supernode &node = supernodes[s];
            const int end = node.first + node.width;
            int *own = rows.data() + node.rows, found = 0;
            auto add = [&](int i) {
                if (i >= end && std::exchange(seen[i], s) != s) own[found++] = i;
            };
            node.entries_begin = int(entries.size());
            for (int j = node.first; j < end; ++j)
                for (int q = A.start[tree.order[j]]; q < A.start[tree.order[j] + 1]; ++q) {
                    const int i = tree.position[A.index[q]];
                    if (i >= j) entries.push_back({q, mirror[q], i, j - node.first});
                    add(i);
                }
            node.entries_end = int(entries.size());
            for (int c = node.child; c >= 0; c = supernodes[c].sibling)
                for (int a = 0; a < supernodes[c].below; ++a) add(rows[supernodes[c].rows + a]);
            std::sort(own, own + found);

            for (int a = 0; a < node.width; ++a) place[node.first + a] = a;
            for (int a = 0; a < node.below; ++a) place[own[a]] = node.width + a;
            for (int e = node.entries_begin; e < node.entries_end; ++e) entries[e].row = place[entries[e].row];
            for (int c = node.child; c >= 0; c = supernodes[c].sibling) {
                const Supernode &child = supernodes[c];
                for (auto a = child.rows; a < child.rows + child.below; ++a) relative[a] = place[rows[a]];
                stacked -= triangle(child.below);
            }
            if (node.below) node.sibling = std::exchange(supernodes[owner[own[0]]].child, s);
            node.panel = size;
            size += std::int64_t(node.height()) * node.width;
            stacked += triangle(node.below);
            stack_size = std::max(stack_size, stacked);
            tallest = std::max(tallest, node.height());
            most_below = std::max(most_below, node.below);
        }
    }
};

}  // namespace cholesky
