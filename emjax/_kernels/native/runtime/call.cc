// The checks of a call's arrays, the loop over its batch, and the list of all passes.
#include "runtime/call.h"

#include <algorithm>
#include <stdexcept>

namespace emjax {
namespace {

constexpr Index kProblemsPerThread = 4;

// The passes form a linked list, which is built as the library is loaded.
const Pass* last_pass = nullptr;

}  // namespace

Call::Call(std::vector<Operand> inputs, std::vector<Operand> outputs, Pool pool)
    : inputs_(std::move(inputs)), outputs_(std::move(outputs)), pool_(std::move(pool)) {}

const Operand* Call::next(const std::vector<Operand>& operands, std::size_t& taken, Type type,
                          std::string_view axes) {
  const bool is_input = &operands == &inputs_, optional = !axes.empty() && axes.back() == '?';
  const std::size_t place = taken++;
  axes.remove_suffix(optional ? 1 : 0);
  const auto require = [&](bool holds, const char* problem) {
    if (holds) return;
    throw std::invalid_argument((is_input ? "input " : "output ") + std::to_string(place) +
                                ", with axes '" + std::string(axes) + "', " + problem);
  };
  require(place < operands.size() && !outputs_.empty(), "is missing");
  const Operand& operand = operands[place];
  require(operand.type == type, "has the wrong type");
  require(operand.shape.size() >= axes.size(), "has too few axes");
  const std::size_t leading = operand.shape.size() - axes.size();
  if (is_input && place == 0) {
    const std::vector<Index>& first = outputs_[0].shape;
    batch_.assign(first.data(), first.data() + std::min(leading, first.size()));
  }
  require(leading == batch_.size(), "has the wrong number of axes");
  for (std::size_t axis = 0; axis < leading; ++axis) {
    require(operand.shape[axis] == batch_[axis] || (is_input && operand.shape[axis] == 1),
            "is of another batch");
  }
  if (optional && operand.shape.back() == 0) return nullptr;
  for (std::size_t axis = 0; axis < axes.size(); ++axis) {
    const Index found = operand.shape[leading + axis];
    require(found > 0, "is empty");
    if (length(axes[axis]) == 0) set_length(axes[axis], found);
    require(found == length(axes[axis]), "has the wrong shape");
  }
  require(length('k') <= std::numeric_limits<Label>::max(), "has too many clusters");
  return &operand;
}

void Call::for_each_problem(double cycles,
                            const std::function<void(Index, const Pool&)>& solve) const {
  if (inputs_taken_ != inputs_.size() || outputs_taken_ != outputs_.size()) {
    throw std::invalid_argument("there are too many arrays");
  }
  Index count = 1;
  for (const Index length : batch_) count *= length;
  // With many problems, each gets one thread, since they keep the threads busy by themselves.
  const Pool alone;
  const Pool& inner = count >= kProblemsPerThread * pool_.threads() ? alone : pool_;
  pool_.for_each(Chunks(count, cycles), [&](Index begin, Index end) {
    for (Index problem = begin; problem < end; ++problem) solve(problem, inner);
  });
}

Pass::Pass(const char* name, Body for_float, Body for_double) noexcept
    : name(name), for_float(for_float), for_double(for_double), previous(last_pass) {
  last_pass = this;
}

void Pass::run(Call& call, Watch& watch) const {
  watch.check();
  const Watch::Scope scope(watch);
  const FlushDenormals flush;
  (call.in_double() ? for_double : for_float)(call);
}

const Pass& Pass::named(std::string_view name) {
  for (const Pass* pass = last_pass; pass != nullptr; pass = pass->previous) {
    if (pass->name == name) return *pass;
  }
  throw std::invalid_argument("there is no such pass");
}

}  // namespace emjax
