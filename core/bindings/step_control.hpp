// Step control for the loop in Python: each call of `Control`, made for every row of a table.
#pragma once

#include <nanobind/nanobind.h>

namespace ndtorch {

void bind_step_control(nanobind::module_& module);

}  // namespace ndtorch
