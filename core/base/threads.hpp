// Running tasks side by side. A task's result never depends on which thread ran it, or on how many there are.
//
// There are two levels, which run at once. `for_each_restart` gives whole restarts to threads. Within a restart,
// `parallel_for` shares rows with that restart's share of the threads that have none. So as restarts end, their threads
// go to those that are left. Each call estimates its work, and wakes no more threads than that pays for.
#pragma once

#include <vector>

#include "base/views.hpp"

namespace ndtorch {

// The OpenMP runtime of torch. A job that wants much of its team runs on that, so that no second pool competes.
struct OpenMp {
    void (*parallel)(void (*)(void*), void*, unsigned, unsigned) = nullptr;  // GOMP_parallel
    int (*get_num_threads)() = nullptr;
};

struct Threads {
    int count = 1;       // that may be used
    int team_size = 1;   // of torch
    bool spins = false;  // whether a thread that waits keeps its CPU core for a moment, and so wakes sooner
    OpenMp openmp;
};

// For the kernels that the calling thread runs from now on.
void use_threads(const Threads& threads);

// How many threads this work pays for, of those that the calling thread may ask for.
int threads_for(Index tasks, double nanoseconds);

struct Job {
    Index tasks;
    int threads;
    bool are_restarts;
    void (*function)(void* context, Index task, int worker);
    void* context;
};

void run_job(const Job& job);
void run_with_team(int expected_threads, void (*function)(void*), void* context);

// Calls `function`. All its jobs share one team of threads, which are woken when a job needs them.
template <class Function>
void with_team(int expected_threads, Function function) {
    run_with_team(expected_threads, [](void* context) { (*static_cast<Function*>(context))(); }, &function);
}

// Calls function(task, worker), where the worker is below `threads`.
template <class Function>
void run_tasks(Index tasks, int threads, bool are_restarts, Function function) {
    const auto call = [](void* context, Index task, int worker) { (*static_cast<Function*>(context))(task, worker); };
    run_job({tasks, threads, are_restarts, call, &function});
}

// Calls function(task, space), with a workspace for each thread.
template <class Space, class Function>
void run_tasks(Index tasks, int threads, bool are_restarts, std::vector<Space>& spaces, Function function) {
    if (length(spaces) < threads) {
        spaces.resize(threads);
    }
    run_tasks(tasks, threads, are_restarts, [&](Index task, int worker) { function(task, spaces[worker]); });
}

// For tasks of about one size. `nanoseconds` estimates them all.
template <class Function>
void parallel_for(Index tasks, double nanoseconds, Function function) {
    run_tasks(tasks, threads_for(tasks, nanoseconds), false, [&](Index task, int /*worker*/) { function(task); });
}

template <class Space, class Function>
void parallel_for(Index tasks, double nanoseconds, std::vector<Space>& spaces, Function function) {
    run_tasks(tasks, threads_for(tasks, nanoseconds), false, spaces, function);
}

// For tasks of any size, which may call `parallel_for`.
template <class Space, class Function>
void for_each_restart(Index restarts, double nanoseconds, std::vector<Space>& spaces, Function function) {
    run_tasks(restarts, threads_for(restarts, nanoseconds), true, spaces, function);
}

}  // namespace ndtorch
