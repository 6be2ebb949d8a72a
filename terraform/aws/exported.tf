# What `homeward export terraform` prints.

variable "regions" {
  description = "The regions by name."
  type = map(object({
    standby       = optional(string)
    geo           = optional(list(string), [])
    capacity      = optional(number)
    aws_region    = string
    peer_url      = string
    public_url    = optional(string)
    listen_port   = number
    internal_port = number
  }))
  nullable = false

  validation {
    condition     = length(distinct(compact(values(var.regions)[*].aws_region))) == length(var.regions)
    error_message = "In regions.toml, give each region an aws_region of its own."
  }

  validation {
    condition     = alltrue([for region in var.regions : startswith(region.peer_url, "https://")])
    error_message = "Peers meet at a TLS load balancer, so each peer_url starts with https://."
  }

  validation {
    condition     = alltrue([for url in compact(values(var.regions)[*].public_url) : can(regex("^https://[^:/]+(:443)?/?$", url))])
    error_message = "Clients are served over TLS on port 443, so a public_url is https:// and a host."
  }

  validation {
    condition     = alltrue([for name in keys(var.regions) : can(regex("^[a-z0-9]+(-[a-z0-9]+)*$", name)) && length("${var.name}-${name}") <= 25])
    error_message = "To fit a load balancer's name, a region's is lower case letters, digits and hyphens, and with `name` at most 24 characters."
  }
}

variable "dns_name" {
  description = "The name that clients resolve: `name` under [dns] in regions.toml."
  type        = string
  nullable    = false
}

variable "dns_ttl_seconds" {
  description = "How long resolvers keep the choice of a region."
  type        = number
  default     = 10
  nullable    = false
}

variable "dynamodb_table" {
  description = "The global store's table: `dynamodb_table` under [global] in regions.toml."
  type        = string
  nullable    = false
}
