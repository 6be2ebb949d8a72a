std = "lua51"
-- `layout` is replaced when a script is loaded: see lua/layouts.toml.
read_globals = { "redis", "struct", "KEYS", "ARGV", "layout" }
max_line_length = 120
