std = "lua51"
read_globals = {
  "redis", "struct", "KEYS", "ARGV",
  -- Replaced when a script is loaded: see lua/layouts.toml and src/external/transport/codes.rs.
  "layout", "has_flag", "AtLimit", "Attribute", "Event", "Flag", "Reason", "Rule",
}
max_line_length = 120
