-- What one call has done so far, in about microseconds. Redis serves nobody else meanwhile, so a call that has
-- used up its budget takes no further step. One step is bounded by itself.
return { spent = 0, BUDGET = 4000, READ = 2, WRITE = 8, ENDING = 20, BYTES = 1 / 200 }
