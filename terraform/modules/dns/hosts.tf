# Names that always mean one region, ready or not. A peer's name resolves to private addresses.

resource "aws_route53_record" "host" {
  for_each = merge(
    { for name, region in var.regions : "${name}/public" => { host = region.public_host, target = region.public } },
    { for name, region in var.regions : "${name}/peer" => { host = region.peer_host, target = region.peer } },
  )

  zone_id = var.zone_id
  name    = each.value.host
  type    = "A"

  alias {
    zone_id                = each.value.target.zone_id
    name                   = each.value.target.dns_name
    evaluate_target_health = false
  }
}
