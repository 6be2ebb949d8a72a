variable "regions" {
  description = "Each region's ECS service and the task definition that it should run, in the order of the release."
  type = list(object({
    name            = string
    aws_region      = string
    cluster         = string
    service         = string
    task_definition = string
  }))
}

variable "timeout_minutes" {
  description = "How long to wait for each region."
  type        = number
}
