# The global store: one DynamoDB table with multi-region strong consistency. Under the default,
# eventual consistency, two regions could both win the conditional write that claims an owner.

resource "aws_dynamodb_table" "this" {
  region       = var.primary_region
  name         = var.name
  billing_mode = "PAY_PER_REQUEST"
  hash_key     = "pk"
  range_key    = "sk"

  stream_enabled              = true
  stream_view_type            = "NEW_AND_OLD_IMAGES"
  deletion_protection_enabled = var.deletion_protection

  attribute {
    name = "pk"
    type = "S"
  }

  attribute {
    name = "sk"
    type = "S"
  }

  warm_throughput {
    write_units_per_second = var.warm_writes
  }

  point_in_time_recovery {
    enabled = true
  }

  dynamic "replica" {
    for_each = setsubtract(var.aws_regions, [var.primary_region])

    content {
      region_name                 = replica.value
      consistency_mode            = "STRONG"
      point_in_time_recovery      = true
      propagate_tags              = true
      deletion_protection_enabled = var.deletion_protection
    }
  }

  dynamic "global_table_witness" {
    for_each = compact([var.witness_region])

    content {
      region_name = global_table_witness.value
    }
  }

  # DynamoDB raises this by itself as traffic grows, and never lowers it. A figure that had fallen
  # behind would fail every later plan.
  lifecycle {
    ignore_changes = [warm_throughput]
  }
}

locals {
  members = join(", ", concat(sort(var.aws_regions), [for name in compact([var.witness_region]) : "a witness in ${name}"]))
}

# Remembers where the table was made, so that a change fails the plan and not the middle of an apply.
resource "terraform_data" "members" {
  for_each = toset([var.name])

  input = local.members

  lifecycle {
    ignore_changes = [input]

    postcondition {
      condition     = self.input == local.members
      error_message = "A strongly consistent table keeps the AWS regions that it was made with: ${self.input}. See \"Add a third region\" in docs/operations/deployment.md."
    }
  }

  depends_on = [aws_dynamodb_table.this]
}
