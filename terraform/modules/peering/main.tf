# The private path between two regions: a VPC peering, routed from the private subnets of both.

resource "aws_vpc_peering_connection" "this" {
  region      = var.requester.aws_region
  vpc_id      = var.requester.id
  peer_region = var.accepter.aws_region
  peer_vpc_id = var.accepter.id
  tags        = { Name = var.name }
}

resource "aws_vpc_peering_connection_accepter" "this" {
  region                    = var.accepter.aws_region
  vpc_peering_connection_id = aws_vpc_peering_connection.this.id
  auto_accept               = true
  tags                      = { Name = var.name }
}

resource "aws_route" "to_peer" {
  for_each = merge([
    for side, ends in { requester = [var.requester, var.accepter], accepter = [var.accepter, var.requester] } : {
      for zone, table in ends[0].private_route_table_ids :
      "${side}-${zone}" => { aws_region = ends[0].aws_region, table = table, destination = ends[1].cidr }
    }
  ]...)

  region                    = each.value.aws_region
  route_table_id            = each.value.table
  destination_cidr_block    = each.value.destination
  vpc_peering_connection_id = aws_vpc_peering_connection_accepter.this.id
}
