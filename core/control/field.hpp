// One number of a restart's control state.
//
// A member such as `Field stalls_{"stalls", 0};` is the whole declaration of that number: its first value, its column
// in the table that Python keeps, and its name in checkpoints. `Control::fields()` finds them by building one
// `Control`.
#pragma once

#include <string>
#include <vector>

#include "base/views.hpp"

namespace ndtorch {

struct FieldDescription {
    std::string name;
    double initial;
};

class Field {
  public:
    // While this is set, each new field describes itself there.
    static inline thread_local std::vector<FieldDescription>* descriptions = nullptr;

    Field(const char* name, double initial) : value_(initial) {
        if (descriptions != nullptr) {
            descriptions->push_back({name, initial});
        }
    }

    operator double() const { return value_; }  // NOLINT(misc-explicit-constructor): it stands for its number
    bool is_set() const { return value_ != 0; }
    Index count() const { return value_ > 0 && value_ < 0x1p62 ? static_cast<Index>(value_) : 0; }

    Field& operator=(double value) {
        value_ = value;
        return *this;
    }

    void set(bool flag) { value_ = flag ? 1 : 0; }
    Field& operator+=(double value) { return *this = value_ + value; }

  private:
    double value_;
};

}  // namespace ndtorch
