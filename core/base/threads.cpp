#include "base/threads.hpp"

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <numeric>
#include <system_error>
#include <thread>
#include <utility>

namespace ndtorch {
namespace {

// The nanoseconds of work that pay for one more thread. Each is several times what it takes to set that thread going.
constexpr double worth_a_spinning_thread = 15'000;
constexpr double worth_a_sleeping_thread = 60'000;
constexpr double worth_a_new_thread = 250'000;
constexpr auto longest_spin = std::chrono::microseconds(200);  // it bridges the serial part between two passes

// Rows are dealt in turn, so that a thread finds its own in its cache again. The last of them go to whoever is free.
constexpr double share_dealt_in_turn = 0.875;

// What one thread waits for.
class Signal {
  public:
    void send() {
        const std::scoped_lock lock(mutex_);
        is_sent_ = true;
        condition_.notify_one();
    }

    void await(bool spins) {
        const auto until = std::chrono::steady_clock::now() + longest_spin;
        while (spins && !is_sent_ && std::chrono::steady_clock::now() < until) {
        }
        std::unique_lock lock(mutex_, std::defer_lock);
        while (is_sent_ && !lock.try_lock()) {  // the sender is about to let go
            std::this_thread::yield();
        }
        if (!lock) {
            lock.lock();
        }
        condition_.wait(lock, [&] { return is_sent_.load(); });
        is_sent_ = false;
    }

  private:
    std::mutex mutex_;
    std::condition_variable condition_;
    std::atomic<bool> is_sent_{false};
};

// The first exception of any thread.
class Failure {
  public:
    template <class Function>
    void guard(Function function) {
        try {
            function();
        } catch (...) {
            if (!has_happened_.exchange(true)) {
                exception_ = std::current_exception();
            }
        }
    }

    bool has_happened() const { return has_happened_; }

    void rethrow() const {
        if (exception_) {
            std::rethrow_exception(exception_);
        }
    }

  private:
    std::atomic<bool> has_happened_{false};
    std::exception_ptr exception_ = nullptr;
};

struct RunningJob {
    Job job;
    int owner;
    Index dealt;  // the tasks before this one go to the workers in turn
    std::atomic<Index> next_task;
    std::atomic<int> unfinished_workers;
    Failure failure;
};

class Team;

enum class Level : std::uint8_t { top, in_restart, in_rows };

// Of the calling thread.
struct Place {
    Threads threads;
    Team* team = nullptr;
    int member = 0;
    Level level = Level::top;
};

thread_local Place place;

// Member 0 is the thread that made it. The others are torch's, or are started when they are first needed. They end with
// the team, so there is nothing for a fork to lose.
class Team {
  public:
    Team(const Threads& threads, bool starts_threads)
        : threads_(threads), starts_threads_(starts_threads), members_(threads.count) {}

    // Calls `function` as member 0, with this many members.
    template <class Function>
    void lead(int size, Function function) {
        size_ = size;
        idle_.resize(size - 1);
        std::iota(idle_.rbegin(), idle_.rend(), 1);
        const Place before = std::exchange(place, {threads_, this, 0, Level::top});
        function();
        place = before;
        for (Index member = 1; member < length(members_); ++member) {
            members_[member].signal.send();
        }
        for (Member& member : members_) {
            if (member.thread.joinable()) {
                member.thread.join();
            }
        }
    }

    void follow(int member) {
        if (member < length(members_)) {
            const Place before = std::exchange(place, {threads_, this, member, Level::top});
            serve();
            place = before;
        }
    }

    int share() const { return static_cast<int>(divide_up(size_, std::max(in_restarts_.load(), 1))); }

    void run(const Job& job) {
        const std::vector<int> helpers = enlist(job.threads - 1);
        const int workers = static_cast<int>(helpers.size()) + 1;
        const auto turns = static_cast<Index>(share_dealt_in_turn * static_cast<double>(job.tasks) / workers);
        const Index dealt = std::min(job.tasks, workers * (job.are_restarts ? 1 : std::max<Index>(turns, 1)));
        RunningJob running{job, place.member, dealt, {dealt}, {workers}, {}};
        running.job.threads = workers;
        in_restarts_ += job.are_restarts ? workers : 0;
        for (int worker = 1; worker < workers; ++worker) {
            Member& member = members_[helpers[worker - 1]];
            member.job = &running;
            member.worker = worker;
            member.signal.send();
        }
        work(running, 0);
        if (--running.unfinished_workers > 0) {
            job.are_restarts ? help_until_signalled() : members_[place.member].signal.await(threads_.spins);
        }
        running.failure.rethrow();
    }

  private:
    struct Member {
        Signal signal;
        RunningJob* job = nullptr;
        int worker = 0;
        std::thread thread;
    };

    std::vector<int> enlist(int wanted) {
        const std::scoped_lock lock(mutex_);
        std::vector<int> helpers;
        helpers.reserve(wanted);
        while (length(helpers) < wanted && !idle_.empty() && is_started(idle_.back())) {
            helpers.push_back(idle_.back());
            idle_.pop_back();
        }
        return helpers;
    }

    bool is_started(int member) {
        try {
            if (starts_threads_ && member != 0 && !members_[member].thread.joinable()) {
                members_[member].thread = std::thread(&Team::follow, this, member);
            }
        } catch (const std::system_error&) {
            return false;  // the threads that did start take all the tasks
        }
        return true;
    }

    void work(RunningJob& running, int worker) {
        const Job& job = running.job;
        const Level before = std::exchange(place.level, job.are_restarts ? Level::in_restart : Level::in_rows);
        running.failure.guard([&] {
            for (Index task = worker; task < running.dealt && !running.failure.has_happened(); task += job.threads) {
                job.function(job.context, task, worker);
            }
            for (Index task = running.next_task++; task < job.tasks && !running.failure.has_happened();
                 task = running.next_task++) {
                job.function(job.context, task, worker);
            }
        });
        place.level = before;
        in_restarts_ -= job.are_restarts ? 1 : 0;
    }

    // Work on the jobs that come, until a signal comes without one.
    void serve() {
        Member& own = members_[place.member];
        for (own.signal.await(threads_.spins); own.job != nullptr; own.signal.await(threads_.spins)) {
            RunningJob& running = *std::exchange(own.job, nullptr);
            work(running, own.worker);
            become_idle();
            Signal& of_owner = members_[running.owner].signal;
            if (--running.unfinished_workers == 0) {  // after this, the job may be gone
                of_owner.send();
            }
        }
    }

    void become_idle() {
        const std::scoped_lock lock(mutex_);
        idle_.push_back(place.member);
    }

    // The signal comes when the last restart has ended, so by then nobody is enlisting.
    void help_until_signalled() {
        become_idle();
        serve();
        const std::scoped_lock lock(mutex_);
        idle_.erase(std::find(idle_.begin(), idle_.end(), place.member));
    }

    Threads threads_;
    bool starts_threads_;
    std::vector<Member> members_;
    int size_ = 1;
    std::mutex mutex_;
    std::vector<int> idle_;            // the last has worked most recently
    std::atomic<int> in_restarts_{0};  // how many members are
};

// All of torch's threads wake if any does, and a smaller team would replace theirs.
bool suits_torch(int wanted) {
    return place.threads.openmp.parallel != nullptr && 2 * wanted >= place.threads.team_size;
}

struct Region {
    Team team;
    std::thread::id leader;
    void (*function)(void*);
    void* context;
    std::atomic<int> arrivals{0};
    Failure failure;

    void lead(int size) {
        team.lead(size, [&] { failure.guard([&] { function(context); }); });
    }

    static void enter(void* address) {
        Region& region = *static_cast<Region*>(address);
        if (std::this_thread::get_id() == region.leader) {
            region.lead(std::min(place.threads.count, place.threads.openmp.get_num_threads()));
        } else {
            region.team.follow(++region.arrivals);
        }
    }
};

}  // namespace

void use_threads(const Threads& threads) {
    place.threads = threads;
    place.threads.team_size = std::max(threads.team_size, 1);
    place.threads.count = std::clamp(threads.count, 1, place.threads.team_size);
}

int threads_for(Index tasks, double nanoseconds) {
    if (place.level == Level::in_rows) {
        return 1;
    }
    const auto most =
        static_cast<double>(std::min<Index>(tasks, place.team != nullptr ? place.team->share() : place.threads.count));
    const auto paid_at = [&](double worth) {
        return static_cast<int>(std::max(std::min(nanoseconds / worth, most), 1.0));
    };
    const int paid = paid_at(place.threads.spins ? worth_a_spinning_thread : worth_a_sleeping_thread);
    return place.team != nullptr || suits_torch(paid) ? paid : paid_at(worth_a_new_thread);
}

void run_with_team(int expected_threads, void (*function)(void*), void* context) {
    if (place.team != nullptr || place.threads.count == 1) {
        function(context);
        return;
    }
    const bool is_torchs = suits_torch(expected_threads);
    Region region{{place.threads, !is_torchs}, std::this_thread::get_id(), function, context, {0}, {}};
    if (is_torchs) {
        place.threads.openmp.parallel(Region::enter, &region, place.threads.team_size, 0);
    } else {
        region.lead(place.threads.count);
    }
    region.failure.rethrow();
}

void run_job(const Job& job) {
    if (job.threads > 1) {
        // NOLINTNEXTLINE(clang-analyzer-core.CallAndMessage): a job has several threads only where a team can form
        with_team(job.threads, [&] { place.team->run(job); });
        return;
    }
    for (Index task = 0; task < job.tasks; ++task) {
        job.function(job.context, task, 0);
    }
}

}  // namespace ndtorch
