output "arns" {
  description = "Each region's certificate, once it is issued."
  value       = { for name, validation in aws_acm_certificate_validation.this : name => validation.certificate_arn }
}
