# One region's registry: an ElastiCache primary with replicas in other zones.

locals {
  port = 6379
}

resource "aws_elasticache_subnet_group" "this" {
  region     = var.aws_region
  name       = var.name
  subnet_ids = var.vpc.private_subnet_ids
}

resource "aws_elasticache_parameter_group" "this" {
  region = var.aws_region
  name   = var.name
  family = "redis7"

  # An evicted key would be a pool forgotten, and its limit with it.
  parameter {
    name  = "maxmemory-policy"
    value = "noeviction"
  }
}

# Whoever uses the registry adds a rule for itself.
resource "aws_security_group" "this" {
  region      = var.aws_region
  name        = "${var.name}-registry"
  description = "Homeward registry"
  vpc_id      = var.vpc.id
}

resource "aws_elasticache_replication_group" "this" {
  region               = var.aws_region
  replication_group_id = var.name
  description          = "Homeward registry"

  engine               = "redis"
  engine_version       = "7.1"
  node_type            = var.node_type
  port                 = local.port
  parameter_group_name = aws_elasticache_parameter_group.this.name
  subnet_group_name    = aws_elasticache_subnet_group.this.name
  security_group_ids   = [aws_security_group.this.id]

  num_cache_clusters         = 1 + var.replicas
  automatic_failover_enabled = true
  multi_az_enabled           = true

  at_rest_encryption_enabled = true
  transit_encryption_enabled = true
  auth_token_wo              = ephemeral.aws_secretsmanager_secret_version.password.secret_string
  auth_token_wo_version      = 1

  # A lost registry is loaded from the mirror, which is fresher than any snapshot.
  snapshot_retention_limit = 0
}
