output "vpc" {
  description = "The VPC, its subnets and its private route tables."
  value = {
    id                      = aws_vpc.this.id
    aws_region              = var.aws_region
    cidr                    = var.cidr
    public_cidrs            = local.public_cidrs
    public_subnet_ids       = aws_subnet.public[*].id
    private_subnet_ids      = aws_subnet.private[*].id
    private_route_table_ids = aws_route_table.private[*].id
  }

  # Nothing should start in a subnet that has no way out yet.
  depends_on = [aws_route.internet, aws_route.nat, aws_route_table_association.public, aws_route_table_association.private]
}
