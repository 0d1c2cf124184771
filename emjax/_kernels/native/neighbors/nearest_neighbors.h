// The exact search for nearest neighbours, on which the approximate one falls back.
#pragma once

#include "neighbors/space.h"

namespace emjax {

// The squared distances and the numbers, each (q, m), of the m nearest of the first q rows.
template <class T>
struct Neighbors {
  T* squares;
  Label* rows;
  Index q, m;
};

template <class T>
void exact_neighbors(const Space<T>& space, const Neighbors<T>& found, const Pool& pool);

}  // namespace emjax
