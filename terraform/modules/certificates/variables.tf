variable "zone_id" {
  description = "The public Route 53 zone that holds all the names."
  type        = string
}

variable "dns_name" {
  description = "The name that every region answers to."
  type        = string
}

variable "regions" {
  description = "Each region's AWS region and its own host names."
  type = map(object({
    aws_region = string
    hosts      = list(string)
  }))
}
