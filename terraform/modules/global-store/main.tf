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
}
