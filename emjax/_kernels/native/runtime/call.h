// One call from XLA: its arrays, checked against their shapes, and its batch of problems.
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

// An array for each problem of the batch. Along an axis of length 1, the problems share theirs.
template <class T>
class Batched {
 public:
  Batched() = default;
  Batched(const Operand& own, const std::vector<Index>& batch) : own_(&own), batch_(&batch) {}

  explicit operator bool() const { return own_ != nullptr; }

  // Null for an array that was left out.
  T* operator[](Index problem) const {
    if (own_ == nullptr) return nullptr;
    Index offset = 0, stride = 1;
    for (std::size_t axis = own_->shape.size(); axis-- > 0;) {
      if (axis < batch_->size()) {
        offset += problem % (*batch_)[axis] % own_->shape[axis] * stride;
        problem /= (*batch_)[axis];
      }
      stride *= own_->shape[axis];
    }
    return static_cast<T*>(own_->data) + offset;
  }

 private:
  const Operand* own_ = nullptr;
  const std::vector<Index>* batch_ = nullptr;
};

// A pass takes its inputs and outputs in order, and names their axes by letters: "nd" is (n, d).
// The first use of a letter sets its length. Any mismatch throws std::invalid_argument.
class Call {
 public:
  Call(std::vector<Operand> inputs, std::vector<Operand> outputs, Pool pool);

  // A final '?' lets the array be empty, to leave it out.
  template <class T>
  Batched<const T> input(std::string_view axes) {
    const Operand* own = next(inputs_, inputs_taken_, kTypeOf<T>, axes);
    return own != nullptr ? Batched<const T>(*own, batch_) : Batched<const T>();
  }
  template <class T>
  Batched<T> output(std::string_view axes) {
    const Operand* own = next(outputs_, outputs_taken_, kTypeOf<T>, axes);
    return own != nullptr ? Batched<T>(*own, batch_) : Batched<T>();
  }

  Index length(char axis) const { return lengths_.at(axis); }
  void set_length(char axis, Index length) { lengths_.at(axis) = length; }

  bool in_double() const { return !inputs_.empty() && inputs_[0].type == Type::kDouble; }

  // Calls `solve(problem, pool)` for the whole batch; each takes about `cycles`.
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

// An output that XLA may or may not have placed over its input.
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
