// What a pass receives: a `Call`, which hands out the arrays and checks their types and shapes.
//
// Under vmap every array has leading batch axes, and each entry of the batch is one *problem*. A
// pass that takes its arrays from the call and loops with `for_each_problem` needs no other code
// for checks or batches. EMJAX_PASS makes it known by name.
#pragma once

#include <algorithm>
#include <array>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include "runtime/thread_pool.h"

namespace emjax {

enum class Type : std::uint8_t { kFloat, kDouble, kLabel, kWord, kOther };

template <class T>
constexpr Type kTypeOf = std::is_same_v<T, float>    ? Type::kFloat
                         : std::is_same_v<T, double> ? Type::kDouble
                         : std::is_same_v<T, Label>  ? Type::kLabel
                                                     : Type::kWord;

struct Operand {
  Type type;
  void* data;
  std::vector<Index> shape;
};

// One array for each problem of the batch. Along a batch axis of length 1, the problems share it.
template <class T>
class Batched {
 public:
  Batched() = default;
  Batched(const Operand& operand, const std::vector<Index>& batch)
      : operand_(&operand), batch_(&batch) {}

  explicit operator bool() const { return operand_ != nullptr; }

  // Returns null for an array that was left out.
  T* operator[](Index problem) const {
    if (operand_ == nullptr) return nullptr;
    Index offset = 0, stride = 1;
    for (std::size_t axis = operand_->shape.size(); axis-- > 0;) {
      if (axis < batch_->size()) {
        offset += problem % (*batch_)[axis] % operand_->shape[axis] * stride;
        problem /= (*batch_)[axis];
      }
      stride *= operand_->shape[axis];
    }
    return static_cast<T*>(operand_->data) + offset;
  }

 private:
  const Operand* operand_ = nullptr;
  const std::vector<Index>* batch_ = nullptr;
};

// A pass takes its inputs and outputs in order, and names their axes by letters: "nd" is (n, d).
// The first use of a letter sets its length. Any mismatch throws std::invalid_argument.
class Call {
 public:
  Call(std::vector<Operand> inputs, std::vector<Operand> outputs, Pool pool);

  // A final '?' makes the array optional: Python leaves it out by passing an empty one.
  template <class T>
  Batched<const T> input(std::string_view axes) {
    const Operand* operand = next(inputs_, inputs_taken_, kTypeOf<T>, axes);
    return operand != nullptr ? Batched<const T>(*operand, batch_) : Batched<const T>();
  }
  template <class T>
  Batched<T> output(std::string_view axes) {
    const Operand* operand = next(outputs_, outputs_taken_, kTypeOf<T>, axes);
    return operand != nullptr ? Batched<T>(*operand, batch_) : Batched<T>();
  }

  Index length(char axis) const { return lengths_.at(axis); }
  void set_length(char axis, Index length) { lengths_.at(axis) = length; }

  bool in_double() const { return !inputs_.empty() && inputs_[0].type == Type::kDouble; }

  // Calls `solve(problem, pool)` for each problem. `cycles` is the rough cost of one.
  void for_each_problem(double cycles, const std::function<void(Index, const Pool&)>& solve) const;

 private:
  const Operand* next(const std::vector<Operand>& operands, std::size_t& taken, Type type,
                      std::string_view axes);

  std::vector<Operand> inputs_, outputs_;
  std::size_t inputs_taken_ = 0, outputs_taken_ = 0;
  std::vector<Index> batch_;
  std::array<Index, 128> lengths_{};
  Pool pool_;
};

// Prepares an output that is updated in place. It is copied unless XLA has put it over its input.
template <class T>
T* updated(const T* from, T* to, Index size) {
  if (from != to) std::copy_n(from, size, to);
  return to;
}

// Makes a pass known to the library, by its name and its bodies for float and double.
struct Pass {
  using Body = void (*)(Call&);
  Pass(const char* name, Body for_float, Body for_double) noexcept;
  static const Pass& named(std::string_view name);

  // Runs the body for the call's type. Throws Interrupted if the watch is stopped before it ends.
  void run(Call& call, Watch& watch) const;

  const char* name;
  Body for_float, for_double;
  const Pass* previous;
};

// NOLINTNEXTLINE(bugprone-macro-parentheses): it names a template
#define EMJAX_PASS(name) const Pass name##_pass(#name, name<float>, name<double>)

}  // namespace emjax
