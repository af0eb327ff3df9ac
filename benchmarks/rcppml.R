# RcppML as a server, so that a race does not time the start of R. Its arguments are a folder, the rank and the threads.
# For each line "iterations seed" it fits folder/data.mtx, writes W and H' to folder/factors, and answers.
library(Matrix)
arguments <- commandArgs(TRUE)
data <- as(readMM(file.path(arguments[1], "data.mtx")), "CsparseMatrix")
RcppML::setRcppMLthreads(as.integer(arguments[3]))
requests <- file("stdin", "r")
while (length(line <- readLines(requests, 1)) > 0) {
  request <- as.integer(strsplit(line, " ")[[1]])
  fit <- RcppML::nmf(data, as.integer(arguments[2]), tol = 0, maxit = request[1], seed = request[2] + 1, verbose = FALSE)
  writeBin(c(t(fit$w) * fit$d, fit$h), file.path(arguments[1], "factors"))
  cat("done\n")
  flush(stdout())
}
