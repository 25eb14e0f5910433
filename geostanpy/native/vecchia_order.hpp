// The maximum-minimum distance ordering of points (Guinness, 2018), and each one's nearest earlier points.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <limits>
#include <numeric>
#include <utility>
#include <vector>

namespace vecchia {

using Size = std::int64_t;
using Point = std::array<double, 3>;

// A k-d tree whose points are taken one by one. Each node knows its point farthest from those taken.
// Ties go to the point with the lower number, so the results do not depend on the shape of the tree.
class Tree {
  public:
    Tree(const double *coordinates, int n) : members(n), rank(n, -1) {
        for (int i = 0; i < n; ++i) {
            const double *at = coordinates + Size(3) * i;
            members[i] = {{at[0], at[1], at[2]}, FAR, i};
        }
        build(0, n);
        place.resize(n);
        for (int s = 0; s < n; ++s) place[members[s].number] = s;
    }

    int farthest() const { return -nodes[0].farthest.second; }

    void take(int number) {
        rank[place[number]] = taken++;
        members[place[number]].gap = -1;
        update(0, place[number]);
    }

    // Write, in rising order, the ranks of the `count` taken points nearest to a point.
    void nearest(int number, int count, int *out) {
        heap.assign(count, {FAR, 0});
        search(0, members[place[number]].at);
        for (int k = 0; k < count; ++k) out[k] = heap[k].second;
        std::sort(out, out + count);
    }

  private:
    using Key = std::pair<double, int>;
    struct Member {
        Point at;
        double gap;  // the squared distance to the nearest taken point
        int number;
    };
    struct Node {
        Point low, high;
        int begin, end, right;  // the left child is the next node; a leaf has no right one
        bool any_taken;
        Key farthest;  // a gap, and minus the number of its point
    };
    static constexpr double FAR = std::numeric_limits<double>::infinity();
    static constexpr int LEAF = 16;
    std::vector<Member> members;
    std::vector<int> place, rank;  // the member that each point is; and when each member was taken
    std::vector<Node> nodes;
    std::vector<Key> heap;
    int taken = 0;

    static double distance(const Point &low, const Point &high, const Point &at) {
        double sum = 0;
        for (int d = 0; d < 3; ++d) {
            const double gap = at[d] - std::clamp(at[d], low[d], high[d]);
            sum += gap * gap;
        }
        return sum;
    }
    static double distance(const Node &node, const Point &at) { return distance(node.low, node.high, at); }
    static double distance(const Member &member, const Point &at) { return distance(member.at, member.at, at); }

    int build(int begin, int end) {
        Node node{members[begin].at, members[begin].at, begin, end, 0, false, {-1, 0}};
        for (int s = begin; s < end; ++s) {
            node.farthest = std::max(node.farthest, Key{FAR, -members[s].number});
            for (int d = 0; d < 3; ++d) {
                node.low[d] = std::min(node.low[d], members[s].at[d]);
                node.high[d] = std::max(node.high[d], members[s].at[d]);
            }
        }
        const int id = int(nodes.size()), middle = begin + (end - begin) / 2;
        nodes.push_back(node);
        if (end - begin <= LEAF) return id;
        int axis = 0;
        for (int d = 1; d < 3; ++d)
            if (node.high[d] - node.low[d] > node.high[axis] - node.low[axis]) axis = d;
        std::nth_element(members.begin() + begin, members.begin() + middle, members.begin() + end,
                         [axis](const Member &a, const Member &b) {
                             return Key{a.at[axis], a.number} < Key{b.at[axis], b.number};
                         });
        build(begin, middle);
        const int right = build(middle, end);
        nodes[id].right = right;
        return id;
    }

    void update(int id, int slot) {
        Node &node = nodes[id];
        const Point &at = members[slot].at;
        if (node.begin <= slot && slot < node.end) node.any_taken = true;
        else if (distance(node, at) >= node.farthest.first) return;
        if (node.right) {
            update(id + 1, slot);
            update(node.right, slot);
            node.farthest = std::max(nodes[id + 1].farthest, nodes[node.right].farthest);
            return;
        }
        node.farthest = {-1, 0};
        for (int s = node.begin; s < node.end; ++s) {
            members[s].gap = std::min(members[s].gap, distance(members[s], at));
            node.farthest = std::max(node.farthest, Key{members[s].gap, -members[s].number});
        }
    }

    void search(int id, const Point &at) {
        const Node &node = nodes[id];
        if (!node.any_taken) return;
        if (node.right) {
            Key near{distance(nodes[id + 1], at), id + 1}, far{distance(nodes[node.right], at), node.right};
            if (far < near) std::swap(near, far);
            if (near.first <= heap[0].first) search(near.second, at);
            if (far.first <= heap[0].first) search(far.second, at);
            return;
        }
        for (int s = node.begin; s < node.end; ++s) {
            if (rank[s] < 0) continue;
            const Key key{distance(members[s], at), rank[s]};
            if (key >= heap[0]) continue;
            std::pop_heap(heap.begin(), heap.end());
            heap.back() = key;
            std::push_heap(heap.begin(), heap.end());
        }
    }
};

// Order n points, of which the first `given` keep their places. For each rank from m on, fill a row of
// `blocks` with the ranks of its m nearest earlier points and then its own.
inline void arrange(const double *coordinates, int n, int given, int m, int *order, int *blocks) {
    Tree tree(coordinates, n);
    for (int i = 0; i < n; ++i) {
        order[i] = i < given ? i : tree.farthest();
        if (i >= m) {
            int *block = blocks + Size(i - m) * (m + 1);
            if (m) tree.nearest(order[i], m, block);
            block[m] = i;
        }
        tree.take(order[i]);
    }
}

}  // namespace vecchia
