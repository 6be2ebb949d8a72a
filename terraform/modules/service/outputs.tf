output "load_balancers" {
  description = "The addresses of the public and the peer load balancer."
  value = {
    for name, balancer in aws_lb.this : name => {
      dns_name = balancer.dns_name
      zone_id  = balancer.zone_id
    }
  }
}

output "dimensions" {
  description = "The CloudWatch dimensions of the public load balancer, its targets and the service."
  value = {
    load_balancer = { LoadBalancer = aws_lb.this["public"].arn_suffix }
    targets       = { LoadBalancer = aws_lb.this["public"].arn_suffix, TargetGroup = aws_lb_target_group.this["public"].arn_suffix }
    service       = { ClusterName = aws_ecs_cluster.this.name, ServiceName = aws_ecs_service.this.name }
  }
}

output "release" {
  description = "The ECS service, and the task definition that it should run."
  value = {
    aws_region      = var.aws_region
    cluster         = aws_ecs_cluster.this.name
    service         = aws_ecs_service.this.name
    task_definition = aws_ecs_task_definition.this.arn
  }
}
