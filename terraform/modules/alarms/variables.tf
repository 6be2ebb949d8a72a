variable "name" {
  description = "The prefix of every resource's name."
  type        = string
}

variable "aws_region" {
  description = "The AWS region to build in."
  type        = string
}

variable "emails" {
  description = "Addresses to subscribe to the topic."
  type        = set(string)
}

variable "alarms" {
  description = "Alarms by name. Each fires once its statistic has been above or below a threshold for that many minutes."
  type = map(object({
    description = string
    namespace   = string
    metric      = string
    dimensions  = map(string)
    statistic   = string
    minutes     = number
    above       = optional(number)
    below       = optional(number)
  }))

  validation {
    condition     = alltrue([for alarm in var.alarms : (alarm.above == null) != (alarm.below == null)])
    error_message = "An alarm sets either above or below."
  }
}
