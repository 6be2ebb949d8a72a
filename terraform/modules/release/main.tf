# Moves the regions' ECS services to their task definitions, one after the other.
#
# Terraform cannot order the instances of one module, and the provider's wait may take a service that
# ECS rolled back for a success. So a script does both. If it fails, the next apply runs it again.

terraform {
  required_version = ">= 1.11"
}

resource "terraform_data" "this" {
  # A map, so that a new order alone is no release.
  triggers_replace = { for region in var.regions : region.name => region.task_definition }

  provisioner "local-exec" {
    interpreter = ["bash"]
    command     = "${path.module}/release.sh"

    environment = {
      RELEASE_TIMEOUT_SECONDS = ceil(var.timeout_minutes * 60)
      RELEASE_REGIONS = join("\n", [
        for region in var.regions : join(" ", [region.name, region.aws_region, region.cluster, region.service, region.task_definition])
      ])
    }
  }
}
