# Two roles: the launcher's, with which ECS starts a node, and the node's own.

data "aws_caller_identity" "current" {}

data "aws_partition" "current" {}

locals {
  # One match for each image in ECR, none for any other.
  ecr_image = "^([0-9]{12})\\.dkr\\.ecr\\.([a-z0-9-]+)\\.[^/]+/([^:@]+)"
  ecr_repositories = [
    for match in concat(regexall(local.ecr_image, var.image), regexall(local.ecr_image, var.watcher_image)) :
    "arn:${data.aws_partition.current.partition}:ecr:${match[1]}:${match[0]}:repository/${match[2]}"
  ]

  # A node whose own region's endpoint is down uses another replica's.
  replica_arns        = replace(var.table_arn, "/:dynamodb:[^:]+:/", ":dynamodb:*:")
  previous_table_arns = [for name in compact([var.previous_table]) : replace(var.table_arn, "/[^/]+$/", name)]
}

data "aws_iam_policy_document" "trust" {
  statement {
    actions = ["sts:AssumeRole"]

    principals {
      type        = "Service"
      identifiers = ["ecs-tasks.amazonaws.com"]
    }

    condition {
      test     = "StringEquals"
      variable = "aws:SourceAccount"
      values   = [data.aws_caller_identity.current.account_id]
    }
  }
}

resource "aws_iam_role" "this" {
  for_each = toset(["launcher", "node"])

  name               = "${var.name}-${each.key}"
  assume_role_policy = data.aws_iam_policy_document.trust.json
}

data "aws_iam_policy_document" "launcher" {
  statement {
    actions   = ["secretsmanager:GetSecretValue"]
    resources = [var.secrets.arn, var.registry.url_secret_arn]
  }

  statement {
    actions   = ["logs:CreateLogStream", "logs:PutLogEvents"]
    resources = ["${aws_cloudwatch_log_group.this.arn}:*"]
  }

  dynamic "statement" {
    for_each = local.ecr_repositories

    content {
      actions   = ["ecr:BatchCheckLayerAvailability", "ecr:BatchGetImage", "ecr:GetDownloadUrlForLayer"]
      resources = [statement.value]
    }
  }

  # This action cannot be tied to a repository.
  dynamic "statement" {
    for_each = length(local.ecr_repositories) > 0 ? ["once"] : []

    content {
      actions   = ["ecr:GetAuthorizationToken"]
      resources = ["*"]
    }
  }
}

resource "aws_iam_role_policy" "launcher" {
  name   = "launch"
  role   = aws_iam_role.this["launcher"].id
  policy = data.aws_iam_policy_document.launcher.json
}

data "aws_iam_policy_document" "node" {
  statement {
    actions = [
      "dynamodb:BatchGetItem",
      "dynamodb:BatchWriteItem",
      "dynamodb:DeleteItem",
      "dynamodb:DescribeTable",
      "dynamodb:GetItem",
      "dynamodb:PutItem",
      "dynamodb:Query",
      "dynamodb:Scan",
    ]
    resources = concat([local.replica_arns], local.previous_table_arns)
  }
}

resource "aws_iam_role_policy" "node" {
  name   = "global-store"
  role   = aws_iam_role.this["node"].id
  policy = data.aws_iam_policy_document.node.json
}
