# Who may reach what: callers their door, the doors the nodes, and the nodes the registry.

locals {
  callers = merge([
    for name, door in local.doors : {
      for cidr in door.callers : "${name}/${cidr}" => { door = name, cidr = cidr, port = door.port }
    }
  ]...)

  hops = {
    public      = { door = "public", port = var.listen_port }
    peer        = { door = "peer", port = var.internal_port }
    peer_health = { door = "peer", port = var.listen_port }
  }
}

resource "aws_security_group" "door" {
  for_each = local.doors

  region      = var.aws_region
  name        = "${var.name}-${each.key}"
  description = "Homeward ${each.key} load balancer"
  vpc_id      = var.vpc.id
}

resource "aws_security_group" "nodes" {
  region      = var.aws_region
  name        = "${var.name}-nodes"
  description = "Homeward nodes"
  vpc_id      = var.vpc.id
}

resource "aws_vpc_security_group_ingress_rule" "callers" {
  for_each = local.callers

  region            = var.aws_region
  security_group_id = aws_security_group.door[each.value.door].id
  cidr_ipv4         = each.value.cidr
  ip_protocol       = "tcp"
  from_port         = each.value.port
  to_port           = each.value.port
}

resource "aws_vpc_security_group_egress_rule" "door_to_nodes" {
  for_each = local.hops

  region                       = var.aws_region
  security_group_id            = aws_security_group.door[each.value.door].id
  referenced_security_group_id = aws_security_group.nodes.id
  ip_protocol                  = "tcp"
  from_port                    = each.value.port
  to_port                      = each.value.port
}

resource "aws_vpc_security_group_ingress_rule" "nodes_from_door" {
  for_each = local.hops

  region                       = var.aws_region
  security_group_id            = aws_security_group.nodes.id
  referenced_security_group_id = aws_security_group.door[each.value.door].id
  ip_protocol                  = "tcp"
  from_port                    = each.value.port
  to_port                      = each.value.port
}

# Counters are per node, so Prometheus has to scrape each one rather than the load balancer.
resource "aws_vpc_security_group_ingress_rule" "scrapers" {
  for_each = toset(var.admin_cidrs)

  region            = var.aws_region
  security_group_id = aws_security_group.nodes.id
  cidr_ipv4         = each.key
  ip_protocol       = "tcp"
  from_port         = var.internal_port
  to_port           = var.internal_port
}

# JWKS servers, webhooks, Kafka and PostgreSQL are wherever the configuration says.
resource "aws_vpc_security_group_egress_rule" "nodes" {
  region            = var.aws_region
  security_group_id = aws_security_group.nodes.id
  cidr_ipv4         = "0.0.0.0/0"
  ip_protocol       = "tcp"
  from_port         = 1
  to_port           = 65535
}

resource "aws_vpc_security_group_ingress_rule" "registry" {
  region                       = var.aws_region
  security_group_id            = var.registry.security_group_id
  referenced_security_group_id = aws_security_group.nodes.id
  ip_protocol                  = "tcp"
  from_port                    = var.registry.port
  to_port                      = var.registry.port
}
