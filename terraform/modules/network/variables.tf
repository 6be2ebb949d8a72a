variable "name" {
  description = "The prefix of every resource's name."
  type        = string
}

variable "aws_region" {
  description = "The AWS region to build in."
  type        = string
}

variable "cidr" {
  description = "The VPC's range: a /16 that overlaps no other region's."
  type        = string
}

variable "zone_count" {
  description = "How many availability zones to spread over."
  type        = number
}
