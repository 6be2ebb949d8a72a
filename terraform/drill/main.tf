# Drains the regions in `drained`, and restores those that leave the list.
#
# All commands inherit HOMEWARD_ADMIN_TOKEN from Terraform's own environment, so it reaches neither
# plan nor state. Every other value goes through the environment too, so the shell parses none of them.

terraform {
  required_version = ">= 1.11"
}

locals {
  environment = {
    DRILL_BIN     = var.homeward_bin
    DRILL_URL     = var.admin_url
    DRILL_REASON  = var.reason
    DRILL_DRAINED = join(",", distinct(var.drained))
  }
}

# The duty to restore is a resource of its own. A failed drain taints its resource, Terraform skips
# the destroy provisioners of tainted resources, and that drain may still have taken effect.
resource "terraform_data" "restore" {
  for_each = toset(var.drained)

  # A destroy provisioner can read nothing but its own resource.
  input = {
    DRILL_BIN    = var.homeward_bin
    DRILL_REGION = each.key
    DRILL_URL    = var.admin_url
    DRILL_REASON = var.reason
  }

  # A misspelt name fails its drain, and must then be free to leave the list.
  provisioner "local-exec" {
    when        = destroy
    command     = "exec \"$DRILL_BIN\" region restore \"$DRILL_REGION\" --url \"$DRILL_URL\" --reason \"$DRILL_REASON\" --wait --if-exists"
    environment = self.input
  }
}

# Depending on `restore` also orders a swap: the old region is back before the new one is drained.
resource "terraform_data" "drain" {
  for_each = toset(var.drained)

  provisioner "local-exec" {
    command     = "exec \"$DRILL_BIN\" region drain \"$DRILL_REGION\" --url \"$DRILL_URL\" --reason \"$DRILL_REASON\" --wait"
    environment = terraform_data.restore[each.key].input
  }
}

# Terraform cannot read the routing into a plan without a provider, so every apply ends by asking.
resource "terraform_data" "routing" {
  count = var.check_routing ? 1 : 0

  triggers_replace = timestamp()

  provisioner "local-exec" {
    command     = "exec \"$DRILL_BIN\" region expect --drained \"$DRILL_DRAINED\" --url \"$DRILL_URL\""
    environment = local.environment
  }

  depends_on = [terraform_data.restore, terraform_data.drain]
}
