# One region's VPC: public subnets for the clients' load balancer, private ones for all the rest.

data "aws_availability_zones" "usable" {
  region = var.aws_region

  # This old zone of us-east-1 lacks many current instance types.
  exclude_zone_ids = ["use1-az3"]

  filter {
    name   = "opt-in-status"
    values = ["opt-in-not-required"]
  }
}

locals {
  zones         = data.aws_availability_zones.usable.names
  public_cidrs  = [for zone in range(var.zone_count) : cidrsubnet(var.cidr, 8, zone)]
  private_cidrs = [for zone in range(var.zone_count) : cidrsubnet(var.cidr, 4, zone + 1)]
}

resource "aws_vpc" "this" {
  region               = var.aws_region
  cidr_block           = var.cidr
  enable_dns_hostnames = true
  tags                 = { Name = var.name }
}

resource "aws_subnet" "public" {
  count = var.zone_count

  region            = var.aws_region
  vpc_id            = aws_vpc.this.id
  availability_zone = local.zones[count.index]
  cidr_block        = local.public_cidrs[count.index]
  tags              = { Name = "${var.name}-public-${count.index}" }

  # A zone that AWS adds later must not move a subnet.
  lifecycle {
    ignore_changes = [availability_zone]
  }
}

resource "aws_subnet" "private" {
  count = var.zone_count

  region            = var.aws_region
  vpc_id            = aws_vpc.this.id
  availability_zone = aws_subnet.public[count.index].availability_zone
  cidr_block        = local.private_cidrs[count.index]
  tags              = { Name = "${var.name}-private-${count.index}" }
}
