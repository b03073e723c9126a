# Times one TMB model. Usage: Rscript run.R FOLDER MODEL REPEATS FRAMEWORK
# FOLDER holds MODEL.cpp and each input as raw doubles. The output is lines of "name numbers".
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
model <- arguments[2]
repeats <- as.integer(arguments[3])
suppressMessages(library(TMB))

files <- list.files(pattern = "\\.f64$")
inputs <- lapply(files, function(file) readBin(file, "double", file.size(file) / 8))
names(inputs) <- sub("\\.f64$", "", files)
parameters <- inputs[c("theta", "u")]
data <- inputs[setdiff(names(inputs), names(parameters))]

report <- function(name, values) cat("RESULT", name, sprintf("%.17g", values), "\n")
seconds <- function(code) system.time(code)[["elapsed"]]

# Without the reset, TMB would start each inner solve from the best mode that it has seen.
value_and_gradient <- function() {
  objective$env$last.par.best <- objective$env$last.par <- start
  objective$env$value.best <- Inf
  value <- objective$fn(parameters$theta)
  # Start the gradient's inner solve at the mode just found, as in a fit.
  objective$env$last.par.best <- objective$env$last.par
  c(value, objective$gr(parameters$theta))
}

report("compile", seconds(compile(paste0(model, ".cpp"), framework = arguments[4])))
report("first", seconds({
  dyn.load(dynlib(model))
  objective <- MakeADFun(data, parameters, random = "u", DLL = model, silent = TRUE)
  start <- objective$env$par
  answer <- value_and_gradient()
}))
report("again", median(replicate(repeats, seconds(value_and_gradient()))))
report("answer", answer)
