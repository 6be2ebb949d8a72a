-- What the short ways must know of a pool, without loading the modules that work on one.
return {
  -- The KEYS of one item: see pools.lua.
  POOL_KEYS = 8,
  -- The most slots of a pool that is one compact hash.
  SMALL_POOL = 8,
  -- The rate bucket holds this long's tokens (µs). An empty pool stays as long, so that leaving does not refill it.
  BURST = 60000000,
}
