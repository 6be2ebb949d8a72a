output "url" {
  description = "Where clients connect."
  value       = "https://${var.dns_name}"
}

output "admin_urls" {
  description = "Each region's internal address. Any of them can be a drill's admin_url."
  value       = { for name, region in var.regions : name => region.peer_url }
}

output "vpcs" {
  description = "Each region's VPC, for routing operators and Prometheus to it."
  value       = { for name, network in module.network : name => network.vpc }
}

output "alarm_topics" {
  description = "The SNS topics that alarms notify."
  value       = concat([for alarms in module.region_alarms : alarms.topic_arn], [module.dns_alarms.topic_arn])
}

output "dynamodb_warm_writes" {
  description = "The warm throughput that the capacities call for. A new table gets it; raise an existing one's with the AWS CLI."
  value       = local.warm_writes
}
