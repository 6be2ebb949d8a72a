variable "name" {
  description = "The table's name."
  type        = string
}

variable "primary_region" {
  description = "The one of aws_regions through which Terraform manages the table."
  type        = string
}

variable "aws_regions" {
  description = "The AWS regions that hold a replica."
  type        = set(string)

  validation {
    condition = (
      length(setunion(var.aws_regions, compact([var.witness_region]))) == 3 &&
      length(var.aws_regions) == (var.witness_region == null ? 3 : 2)
    )
    error_message = "Strong consistency takes exactly three AWS regions: three replicas, or two and either a witness_region or a spare_replica_region."
  }
}

variable "witness_region" {
  description = "The AWS region that votes but holds no replica, or null."
  type        = string
}

variable "deletion_protection" {
  description = "Whether AWS refuses to delete the table."
  type        = bool
}

variable "warm_writes" {
  description = "The writes a second that a new table takes from the start. 4,000 is DynamoDB's own default."
  type        = number
  default     = 4000
}
