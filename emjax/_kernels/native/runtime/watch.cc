// The watches themselves, and the pass through which a plain JAX loop reaches its watch.
#include "runtime/watch.h"

#include "runtime/call.h"

namespace emjax {
namespace {

Watch watches[Watch::kCount];
Watch* const unwatched = &watches[0];
thread_local Watch* current_watch = &watches[0];

// Gives `done` back, and reports it as a number of steps unless `total` is 0.
template <class T>
void checkpoint(Call& call) {
  const auto done = call.input<Label>(""), total = call.input<Label>("");
  const auto out = call.output<Label>("");
  call.for_each_problem(1, [&](Index p, const Pool& /*pool*/) {
    if (*total[p] > 0) Watch::current().set_report({"steps", *done[p], *total[p]});
    *out[p] = *done[p];
  });
}

EMJAX_PASS(checkpoint);

}  // namespace

Watch& Watch::numbered(int number) {
  if (!exists(number)) throw std::invalid_argument("there is no such watch");
  return watches[number];
}

Watch& Watch::current() { return *current_watch; }

Watch::Scope::Scope(Watch& watch) : previous_(std::exchange(current_watch, &watch)) {}

Watch::Scope::~Scope() { current_watch = previous_; }

void Watch::interrupt() { throw Interrupted(); }

void Watch::set_stopped(bool stopped) {
  if (this != unwatched) stopped_.store(stopped, std::memory_order_relaxed);
}

Report Watch::report() const {
  const std::scoped_lock lock(mutex_);
  return report_;
}

void Watch::set_report(const Report& report) {
  if (this == unwatched) return;
  const std::scoped_lock lock(mutex_);
  report_ = report;
}

Progress::Progress(const char* stage, Index total)
    : watch_(Watch::current()), stage_(stage), total_(total) {
  while (total >> shift_ > kMostReports) ++shift_;
  publish();
}

void Progress::publish() {
  if (total_ <= 0) return;
  // The count is read under the lock, so that a slow thread cannot report an older one.
  const std::scoped_lock lock(mutex_);
  watch_.set_report({stage_, done_.load(std::memory_order_relaxed), total_});
}

}  // namespace emjax
