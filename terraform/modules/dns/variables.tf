variable "zone_id" {
  description = "The public Route 53 zone that holds all the names."
  type        = string
}

variable "dns_name" {
  description = "The name that clients resolve. It is a CNAME, so it cannot be the zone's apex."
  type        = string
}

variable "ttl_seconds" {
  description = "How long resolvers keep the choice of a region."
  type        = number
}

variable "regions" {
  description = "Each region's host names and load balancers."
  type = map(object({
    public_host = string
    peer_host   = string
    public      = object({ dns_name = string, zone_id = string })
    peer        = object({ dns_name = string, zone_id = string })
  }))
}

variable "locations" {
  description = "The geolocation records, from the routing module."
  type = map(object({
    region    = string
    continent = string
    country   = string
  }))
}

variable "fallbacks" {
  description = "Where each region's clients go while it is not ready, from the routing module."
  type = map(object({
    from   = string
    to     = string
    weight = number
  }))
}
