# One ACM certificate per region, for the shared name and the region's own hosts, proved through DNS.

locals {
  hosts = { for name, region in var.regions : name => distinct(concat([var.dns_name], region.hosts)) }

  # Within an account, ACM asks for the same record for a name in every AWS region. So a name gets
  # one record, taken from the first certificate that carries it.
  carriers = transpose(local.hosts)
  proofs = {
    for host, names in local.carriers : host => one([
      for option in aws_acm_certificate.this[names[0]].domain_validation_options : option
      if option.domain_name == host
    ])
  }
}

resource "aws_acm_certificate" "this" {
  for_each = var.regions

  region                    = each.value.aws_region
  domain_name               = var.dns_name
  subject_alternative_names = each.value.hosts
  validation_method         = "DNS"

  lifecycle {
    create_before_destroy = true
  }
}

resource "aws_route53_record" "proof" {
  for_each = local.carriers

  zone_id         = var.zone_id
  name            = local.proofs[each.key].resource_record_name
  type            = local.proofs[each.key].resource_record_type
  records         = [local.proofs[each.key].resource_record_value]
  ttl             = 300
  allow_overwrite = true
}

resource "aws_acm_certificate_validation" "this" {
  for_each = var.regions

  region                  = each.value.aws_region
  certificate_arn         = aws_acm_certificate.this[each.key].arn
  validation_record_fqdns = [for host in local.hosts[each.key] : aws_route53_record.proof[host].fqdn]
}
