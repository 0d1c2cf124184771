// The first inputs of every pass that compares rows with rows. They are the arrays of a
// `MetricSpace` in _kernels/pairs/space.py, which has already made all the points finite.
#pragma once

#include <vector>

#include "runtime/rows.h"

namespace emjax {

// The points are (d, n), and a row is present if its weight is above 0.
template <class T>
struct Space {
  const T *points, *weights;
  Index n, d;
  bool is_by_row = false;  // whether the points are (n, d) instead

  T at(Index i, Index a) const { return points[is_by_row ? i * d + a : a * n + i]; }

  template <class Wanted>
  std::vector<Label> rows_where(Wanted wanted) const {
    std::vector<Label> rows;
    for (Index i = 0; i < n; ++i) {
      if (wanted(i)) rows.push_back(static_cast<Label>(i));
    }
    return rows;
  }
  std::vector<Label> present() const {
    return rows_where([&](Index i) { return weights[i] > 0; });
  }
};

}  // namespace emjax
