variable "name" {
  description = "The prefix of the secret's name."
  type        = string
}

variable "primary_region" {
  description = "The one of aws_regions where the secret is written."
  type        = string
}

variable "aws_regions" {
  description = "The AWS regions that hold a copy."
  type        = set(string)
}

variable "values" {
  description = "The secrets, by the name of their environment variable."
  type        = map(string)
  sensitive   = true
  ephemeral   = true
}

variable "revision" {
  description = "The values are stored whenever this number changes."
  type        = number
}
