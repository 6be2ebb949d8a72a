# Autoscaling on CPU. The routing module sets the target low enough to leave room for a takeover.

locals {
  not_ready = { namespace = "Homeward", name = "${var.name}-not-ready" }
}

resource "aws_appautoscaling_target" "this" {
  region             = var.aws_region
  service_namespace  = "ecs"
  scalable_dimension = "ecs:service:DesiredCount"
  resource_id        = "service/${aws_ecs_cluster.this.name}/${aws_ecs_service.this.name}"
  min_capacity       = var.scaling.min_nodes
  max_capacity       = var.scaling.max_nodes
}

resource "aws_appautoscaling_policy" "cpu" {
  region             = var.aws_region
  name               = "${var.name}-cpu"
  policy_type        = "TargetTrackingScaling"
  service_namespace  = aws_appautoscaling_target.this.service_namespace
  scalable_dimension = aws_appautoscaling_target.this.scalable_dimension
  resource_id        = aws_appautoscaling_target.this.resource_id

  target_tracking_scaling_policy_configuration {
    target_value       = var.scaling.target_cpu_percent
    scale_out_cooldown = 30
    scale_in_cooldown  = 900

    predefined_metric_specification {
      predefined_metric_type = "ECSServiceAverageCPUUtilization"
    }
  }
}

# 1 while a node fails /readyz, else 0. Each node's watcher logs it.
resource "aws_cloudwatch_log_metric_filter" "not_ready" {
  region         = var.aws_region
  name           = "${var.name}-not-ready"
  log_group_name = aws_cloudwatch_log_group.this.name
  pattern        = "{ $.watcher_not_ready >= 0 }"

  metric_transformation {
    namespace = local.not_ready.namespace
    name      = local.not_ready.name
    value     = "$.watcher_not_ready"
  }
}

# A drained region is idle until the moment that it is restored, and must keep its nodes for then.
# A service shrinks only when all its policies agree. While no node is ready this one is exactly on
# target, and does not agree. It is never above target, so it adds no node.
resource "aws_appautoscaling_policy" "hold" {
  region             = var.aws_region
  name               = "${var.name}-hold"
  policy_type        = "TargetTrackingScaling"
  service_namespace  = aws_appautoscaling_target.this.service_namespace
  scalable_dimension = aws_appautoscaling_target.this.scalable_dimension
  resource_id        = aws_appautoscaling_target.this.resource_id

  target_tracking_scaling_policy_configuration {
    target_value      = 1
    scale_in_cooldown = 900

    customized_metric_specification {
      namespace   = local.not_ready.namespace
      metric_name = local.not_ready.name
      statistic   = "Minimum"
    }
  }
}
