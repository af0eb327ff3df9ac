#include "base/threads.hpp"

#include <atomic>
#include <exception>
#include <system_error>
#include <thread>

namespace ndtorch {
namespace {

// Below this many nanoseconds of work, another thread costs more than it saves.
constexpr double worth_a_team = 30'000;  // whose threads are waiting
constexpr double worth_new_threads = 500'000;

std::atomic<TeamLauncher> team_launcher{nullptr};
thread_local int thread_allowance = 1;
thread_local int torch_team_size = 1;

struct Job {
    Index tasks;
    Task task;
    void* context;
    int workers;
    std::atomic<Index> next_task{0};
    std::atomic<int> next_worker{0};
    std::atomic<bool> has_failed{false};
    std::exception_ptr failure = nullptr;
};

void work(void* address) {
    Job& job = *static_cast<Job*>(address);
    const int worker = job.next_worker++;
    if (worker >= job.workers) {
        return;
    }
    const int allowance = thread_allowance;
    thread_allowance = 1;
    try {
        for (Index task = job.next_task++; task < job.tasks && !job.has_failed; task = job.next_task++) {
            job.task(job.context, task, worker);
        }
    } catch (...) {
        if (!job.has_failed.exchange(true)) {
            job.failure = std::current_exception();
        }
    }
    thread_allowance = allowance;
}

// These threads end with the job, so there is nothing for a fork to lose.
void work_on_new_threads(Job& job, Index count) {
    std::vector<std::thread> helpers;
    helpers.reserve(count);
    for (Index helper = 1; helper < count; ++helper) {
        try {
            helpers.emplace_back(work, &job);
        } catch (const std::system_error&) {
            break;  // the threads that did start take all the tasks
        }
    }
    work(&job);
    for (std::thread& helper : helpers) {
        helper.join();
    }
}

}  // namespace

void share_team(TeamLauncher launcher) { team_launcher = launcher; }

int available_threads() { return thread_allowance; }

void set_available_threads(int count, int team_size) {
    torch_team_size = std::max(team_size, 1);
    thread_allowance = std::clamp(count, 1, torch_team_size);
}

void run_tasks(Index tasks, double nanoseconds, Task task, void* context) {
    const TeamLauncher launch = team_launcher;
    const int threads = thread_allowance;
    if (threads == 1 || tasks < 2 || nanoseconds < (launch != nullptr ? worth_a_team : worth_new_threads)) {
        for (Index each = 0; each < tasks; ++each) {
            task(context, each, 0);
        }
        return;
    }
    Job job{tasks, task, context, threads};
    if (launch != nullptr) {
        launch(work, &job, torch_team_size, 0);  // a team of another size would replace torch's
    } else {
        work_on_new_threads(job, std::min<Index>(threads, tasks));
    }
    if (job.failure) {
        std::rethrow_exception(job.failure);
    }
}

}  // namespace ndtorch
