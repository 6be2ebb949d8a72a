variable "name" {
  description = "The peering's name."
  type        = string
}

variable "requester" {
  description = "The VPC that asks for the peering."
  type = object({
    id                      = string
    aws_region              = string
    cidr                    = string
    private_route_table_ids = list(string)
  })
}

variable "accepter" {
  description = "The VPC that accepts it."
  type = object({
    id                      = string
    aws_region              = string
    cidr                    = string
    private_route_table_ids = list(string)
  })
}
