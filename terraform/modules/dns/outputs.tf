output "health_check_ids" {
  description = "Each region's check on /readyz."
  value       = { for name, check in aws_route53_health_check.ready : name => check.id }
}
