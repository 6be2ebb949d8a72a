# Alarms on what AWS sees. The rules in deploy/prometheus cover what the nodes see.

locals {
  registry_alarms = {
    memory = {
      description = "The registry is filling up. When it is full, starts are refused."
      metric      = "DatabaseMemoryUsagePercentage", above = 80, minutes = 5
    }
    cpu = {
      description = "The registry's one thread has little room left for a takeover."
      metric      = "EngineCPUUtilization", above = 50, minutes = 10
    }
    evictions = {
      description = "The registry evicts keys, so limits may not hold. Its policy must be noeviction."
      metric      = "Evictions", above = 0, minutes = 1
    }
    replication-lag = {
      description = "A replica is behind. A Redis failover would lose that much."
      metric      = "ReplicationLag", above = 1, minutes = 5
    }
  }
}

module "region_alarms" {
  source   = "../modules/alarms"
  for_each = var.regions

  name       = "${var.name}-${each.key}"
  aws_region = each.value.aws_region
  emails     = var.alarm_emails

  alarms = merge(
    {
      too-few-nodes = {
        description = "Fewer nodes are healthy than the region's minimum."
        namespace   = "AWS/ApplicationELB"
        dimensions  = module.service[each.key].dimensions.targets
        metric      = "HealthyHostCount", statistic = "Minimum", below = var.min_nodes, minutes = 3
      }
      node-errors = {
        description = "Nodes answer with 5xx. The threshold lies above the DNS checks that a drained region fails."
        namespace   = "AWS/ApplicationELB"
        dimensions  = module.service[each.key].dimensions.load_balancer
        metric      = "HTTPCode_Target_5XX_Count", statistic = "Sum", above = 500, minutes = 3
      }
      load-balancer-errors = {
        description = "The load balancer gets no answer from nodes."
        namespace   = "AWS/ApplicationELB"
        dimensions  = module.service[each.key].dimensions.load_balancer
        metric      = "HTTPCode_ELB_5XX_Count", statistic = "Sum", above = 50, minutes = 3
      }
      nodes-busy = {
        description = "Autoscaling is not keeping up, or has reached its bound."
        namespace   = "AWS/ECS"
        dimensions  = module.service[each.key].dimensions.service
        metric      = "CPUUtilization", statistic = "Average", above = 90, minutes = 10
      }
    },
    {
      for kind in ["Read", "Write"] : "global-store-${lower(kind)}-throttles" => {
        description = "DynamoDB throttles the global store, which delays leases and the mirror."
        namespace   = "AWS/DynamoDB"
        dimensions  = { TableName = var.dynamodb_table }
        metric      = "${kind}ThrottleEvents", statistic = "Sum", above = 0, minutes = 5
      }
    },
    [
      for position, member in module.registry[each.key].members : {
        for name, alarm in local.registry_alarms : "registry-${position + 1}-${name}" => merge(alarm, {
          namespace  = "AWS/ElastiCache"
          dimensions = { CacheClusterId = member }
          statistic  = "Maximum"
        })
      }
    ]...
  )
}

# Route 53 publishes its metrics in us-east-1 only.
module "dns_alarms" {
  source = "../modules/alarms"

  name       = "${var.name}-dns"
  aws_region = "us-east-1"
  emails     = var.alarm_emails

  alarms = {
    for name, id in module.dns.health_check_ids : "${name}-not-ready" => {
      description = "${name} fails /readyz, and DNS sends its clients elsewhere."
      namespace   = "AWS/Route53"
      dimensions  = { HealthCheckId = id }
      metric      = "HealthCheckStatus", statistic = "Minimum", below = 1, minutes = 2
    }
  }
}
