# The secrets that all regions share, as one JSON document with a copy in each, so that a node can
# start while any other region is down. The values are write-only: they reach neither plan nor state.

resource "aws_secretsmanager_secret" "this" {
  region      = var.primary_region
  name_prefix = "${var.name}-"
  description = "Environment variables of every Homeward node"

  dynamic "replica" {
    for_each = setsubtract(var.aws_regions, [var.primary_region])

    content {
      region = replica.value
    }
  }
}

resource "aws_secretsmanager_secret_version" "this" {
  region                   = var.primary_region
  secret_id                = aws_secretsmanager_secret.this.id
  secret_string_wo         = jsonencode(var.values)
  secret_string_wo_version = var.revision
}
