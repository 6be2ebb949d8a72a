variable "drained" {
  description = "Regions to keep drained. A region that leaves the list is restored."
  type        = list(string)
  default     = []
  nullable    = false

  validation {
    condition     = alltrue([for name in var.drained : can(regex("^[A-Za-z0-9][A-Za-z0-9_-]*$", name))])
    error_message = "A region's name is letters, digits, hyphens and underscores, and starts with a letter or digit."
  }

  validation {
    condition     = length(var.regions) == 0 || length(setsubtract(var.drained, keys(var.regions))) == 0
    error_message = "Only these regions exist: ${join(", ", keys(var.regions))}."
  }

  validation {
    condition     = length(var.regions) == 0 || length(setsubtract(keys(var.regions), var.drained)) > 0
    error_message = "At least one region must stay active."
  }
}

variable "drill" {
  description = "A measured drill, which runs again whenever `id` or another of these changes. They are the options of `homeward drill`."
  type = object({
    id           = string
    region       = string
    max_recovery = optional(string)
    hold         = optional(string)
    sessions     = optional(number)
    policy       = optional(string)
  })
  default = null

  validation {
    condition     = var.drill == null || can(regex("^[A-Za-z0-9][A-Za-z0-9_-]*$", var.drill.region))
    error_message = "A region's name is letters, digits, hyphens and underscores, and starts with a letter or digit."
  }

  validation {
    condition     = var.drill == null || length(var.regions) == 0 || can(var.regions[var.drill.region])
    error_message = "Only these regions exist: ${join(", ", keys(var.regions))}."
  }

  validation {
    condition     = var.drill == null ? true : !contains(var.drained, var.drill.region)
    error_message = "A drill restores its region, so that cannot be one of `drained`."
  }
}

variable "check_routing" {
  description = "Whether an apply fails unless exactly the regions in `drained` are drained, and all others active."
  type        = bool
  default     = true
  nullable    = false
}

variable "admin_url" {
  description = "Any region's internal address, such as http://127.0.0.1:9081."
  type        = string
  nullable    = false

  validation {
    condition     = can(regex("^https?://[^/@\\s]+(/\\S*)?$", var.admin_url))
    error_message = "admin_url is an http:// or https:// URL without credentials."
  }
}

variable "reason" {
  description = "Why the regions are drained. Homeward logs it with the drain and with the restore."
  type        = string
  default     = "Terraform drill"
  nullable    = false
}

variable "homeward_bin" {
  description = "The homeward binary: a name on PATH, or an absolute path."
  type        = string
  default     = "homeward"
  nullable    = false
}
