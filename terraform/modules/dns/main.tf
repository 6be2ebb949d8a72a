# Geo DNS that fails over with no help from Route 53's control plane.
#
# An unhealthy geolocation record falls back to a larger location, never to a neighbour, so each
# location is an alias to its region's failover pair:
#
#   NAME ─ location ─▶ REGION.pair.NAME ─ primary ───▶ the region
#                                       └ secondary ─▶ REGION.fallback.NAME ─▶ the standby, else any region
#
# The leaves are CNAMEs because an alias to a load balancer has a fixed TTL of 60 s.

resource "aws_route53_health_check" "ready" {
  for_each = var.regions

  type              = "HTTPS"
  fqdn              = each.value.public.dns_name
  port              = 443
  resource_path     = "/readyz"
  request_interval  = 10
  failure_threshold = 2
  tags              = { Name = each.value.public_host }
}

resource "aws_route53_record" "location" {
  for_each = var.locations

  zone_id        = var.zone_id
  name           = var.dns_name
  type           = "CNAME"
  set_identifier = each.key

  geolocation_routing_policy {
    continent = each.value.continent
    country   = each.value.country
  }

  alias {
    zone_id                = var.zone_id
    name                   = aws_route53_record.primary[each.value.region].fqdn
    evaluate_target_health = true
  }
}

resource "aws_route53_record" "primary" {
  for_each = var.regions

  zone_id         = var.zone_id
  name            = "${each.key}.pair.${var.dns_name}"
  type            = "CNAME"
  ttl             = var.ttl_seconds
  records         = [each.value.public.dns_name]
  set_identifier  = "primary"
  health_check_id = aws_route53_health_check.ready[each.key].id

  failover_routing_policy {
    type = "PRIMARY"
  }
}

resource "aws_route53_record" "secondary" {
  for_each = var.regions

  zone_id        = var.zone_id
  name           = "${each.key}.pair.${var.dns_name}"
  type           = "CNAME"
  set_identifier = "secondary"

  failover_routing_policy {
    type = "SECONDARY"
  }

  alias {
    zone_id                = var.zone_id
    name                   = "${each.key}.fallback.${var.dns_name}"
    evaluate_target_health = true
  }

  depends_on = [aws_route53_record.fallback]
}

resource "aws_route53_record" "fallback" {
  for_each = var.fallbacks

  zone_id         = var.zone_id
  name            = "${each.value.from}.fallback.${var.dns_name}"
  type            = "CNAME"
  ttl             = var.ttl_seconds
  records         = [var.regions[each.value.to].public.dns_name]
  set_identifier  = each.value.to
  health_check_id = aws_route53_health_check.ready[each.value.to].id

  weighted_routing_policy {
    weight = each.value.weight
  }
}
