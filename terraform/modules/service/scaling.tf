# Autoscaling on CPU. The routing module sets the target low enough to leave room for a takeover.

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

    # Shrink slowly: a drained region is idle until the moment that it is restored.
    scale_in_cooldown = 900

    predefined_metric_specification {
      predefined_metric_type = "ECSServiceAverageCPUUtilization"
    }
  }
}
