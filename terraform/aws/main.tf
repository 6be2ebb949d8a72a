# What the regions share: routing, the global store, secrets, certificates and DNS.

locals {
  aws_regions    = values(var.regions)[*].aws_region
  primary_region = coalesce(var.primary_aws_region, local.aws_regions[0])
  store_writes   = module.routing.store_writes.steady + module.routing.store_writes.move
  warm_writes    = max(4000, min(local.store_writes, var.dynamodb_write_quota))
  hosts          = concat([var.dns_name], flatten([for region in module.routing.endpoints : [region.public_host, region.peer_host]]))
}

module "routing" {
  source = "../modules/routing"

  regions           = var.regions
  dns_name          = var.dns_name
  min_nodes         = var.min_nodes
  sessions_per_node = var.sessions_per_node
  session_seconds   = var.session_seconds
}

module "global_store" {
  source = "../modules/global-store"

  name                = var.dynamodb_table
  primary_region      = local.primary_region
  aws_regions         = concat(local.aws_regions, compact([var.spare_replica_region]))
  witness_region      = var.witness_region
  warm_writes         = local.warm_writes
  deletion_protection = var.deletion_protection
}

check "write_quota" {
  assert {
    condition     = local.store_writes <= var.dynamodb_write_quota
    error_message = "The capacities call for ${local.store_writes} writes a second. Have AWS raise the table's quota in each region, then raise dynamodb_write_quota."
  }
}

module "secrets" {
  source = "../modules/secrets"

  name           = var.name
  primary_region = local.primary_region
  aws_regions    = local.aws_regions
  values         = var.secrets
  revision       = var.secrets_revision
}

data "aws_route53_zone" "this" {
  name         = var.zone_name
  private_zone = false

  lifecycle {
    precondition {
      condition     = alltrue([for host in local.hosts : endswith(host, ".${var.zone_name}")])
      error_message = "These names must all lie below ${var.zone_name}: ${join(", ", local.hosts)}."
    }

    precondition {
      condition     = length(distinct(local.hosts)) == length(local.hosts)
      error_message = "The DNS name, each public_url and each peer_url need a host of their own."
    }
  }
}

module "certificates" {
  source = "../modules/certificates"

  zone_id  = data.aws_route53_zone.this.zone_id
  dns_name = var.dns_name
  regions = {
    for name, endpoint in module.routing.endpoints : name => {
      aws_region = var.regions[name].aws_region
      hosts      = [endpoint.public_host, endpoint.peer_host]
    }
  }
}

module "dns" {
  source = "../modules/dns"

  zone_id     = data.aws_route53_zone.this.zone_id
  dns_name    = var.dns_name
  ttl_seconds = var.dns_ttl_seconds
  locations   = module.routing.locations
  fallbacks   = module.routing.fallbacks
  regions = {
    for name, endpoint in module.routing.endpoints : name => merge(endpoint, module.service[name].load_balancers)
  }
}
