// Running tasks side by side. A task's result never depends on which thread ran it, or on how many there are.
#pragma once

#include <vector>

#include "base/views.hpp"

namespace ndtorch {

// GNU OpenMP's `GOMP_parallel`. Given that of torch, kernels run on torch's own team, and no second pool competes.
using TeamLauncher = void (*)(void (*)(void*), void*, unsigned, unsigned);
void share_team(TeamLauncher launcher);

// How many threads the calling thread may use. Within a task that runs beside others, it is one.
int available_threads();

// Of torch's `team_size` threads, let the calling thread's kernels use `count`.
void set_available_threads(int count, int team_size);

using Task = void (*)(void* context, Index task, int worker);
void run_tasks(Index tasks, double nanoseconds, Task task, void* context);

// Calls function(task, worker) for each task. `nanoseconds` estimates them all, to tell whether threads would pay.
template <class Function>
void parallel_for(Index tasks, double nanoseconds, Function function) {
    const Task call = [](void* context, Index task, int worker) { (*static_cast<Function*>(context))(task, worker); };
    run_tasks(tasks, nanoseconds, call, &function);
}

// The same, for function(task, space), with a workspace for each thread.
template <class Space, class Function>
void parallel_for(Index tasks, double nanoseconds, std::vector<Space>& spaces, Function function) {
    if (length(spaces) < available_threads()) {
        spaces.resize(available_threads());
    }
    parallel_for(tasks, nanoseconds, [&](Index task, int worker) { function(task, spaces[worker]); });
}

}  // namespace ndtorch
