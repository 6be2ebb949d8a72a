variable "name" {
  description = "The prefix of every resource's name."
  type        = string
}

variable "aws_region" {
  description = "The AWS region to build in."
  type        = string
}

variable "region_name" {
  description = "The region's name in regions.toml."
  type        = string
}

variable "config_toml" {
  description = "The text of regions.toml, without secrets."
  type        = string
}

variable "image" {
  description = "The Homeward image."
  type        = string
}

variable "watcher_image" {
  description = "An image with bash, sleep and curl 7.86 or later, for the container beside each node."
  type        = string
  default     = "public.ecr.aws/amazonlinux/amazonlinux:2023"
  nullable    = false
}

variable "node_size" {
  description = "A node's Fargate CPU units, its memory in MiB, and X86_64 or ARM64."
  type = object({
    cpu          = number
    memory       = number
    architecture = string
  })
}

variable "scaling" {
  description = "The bounds on nodes, and the CPU use to aim at."
  type = object({
    min_nodes          = number
    max_nodes          = number
    target_cpu_percent = number
  })
}

variable "vpc" {
  description = "The region's VPC."
  type = object({
    id                 = string
    public_cidrs       = list(string)
    public_subnet_ids  = list(string)
    private_subnet_ids = list(string)
  })
}

variable "listen_port" {
  description = "The port on which a node serves clients."
  type        = number
}

variable "internal_port" {
  description = "The port on which a node serves peers, operators and metrics."
  type        = number
}

variable "peer_port" {
  description = "The port of the private load balancer, as in the region's peer_url."
  type        = number
}

variable "peer_cidrs" {
  description = "The ranges of all regions' VPCs."
  type        = list(string)
}

variable "admin_cidrs" {
  description = "The ranges of operators and of Prometheus."
  type        = list(string)
}

variable "certificate_arn" {
  description = "The certificate of both load balancers."
  type        = string
}

variable "registry" {
  description = "The way to the region's registry."
  type = object({
    security_group_id = string
    port              = number
    url_secret_arn    = string
    url_version_id    = string
  })
}

variable "secrets" {
  description = "The region's copy of the shared secrets, and which of its keys become environment variables."
  type = object({
    arn        = string
    version_id = string
    names      = set(string)
  })
}

variable "table_arn" {
  description = "The region's replica of the global store."
  type        = string
}

variable "previous_table" {
  description = "The name of a table that nodes may still use while they move to this one, or null."
  type        = string
  default     = null
}

variable "log_retention_days" {
  description = "How long CloudWatch keeps the nodes' logs."
  type        = number
}

variable "deletion_protection" {
  description = "Whether AWS refuses to delete the load balancers."
  type        = bool
}
