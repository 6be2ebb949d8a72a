# What `homeward export terraform` prints. A drill reads only the regions' names; the rest is declared
# so that the same file can be passed to both roots.

variable "regions" {
  description = "The regions by name. When given, `drained` is checked against them before anything runs."
  type = map(object({
    standby       = optional(string)
    geo           = optional(list(string), [])
    capacity      = optional(number)
    aws_region    = optional(string)
    peer_url      = optional(string)
    public_url    = optional(string)
    listen_port   = optional(number)
    internal_port = optional(number)
  }))
  default  = {}
  nullable = false
}

variable "dns_name" {
  description = "The name that clients resolve. Not used by a drill."
  type        = string
  default     = null
}

variable "dns_ttl_seconds" {
  description = "How long resolvers keep an answer. Not used by a drill."
  type        = number
  default     = 10
}

variable "dynamodb_table" {
  description = "The global store's table. Not used by a drill."
  type        = string
  default     = null
}
