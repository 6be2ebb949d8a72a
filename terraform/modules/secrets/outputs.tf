output "arns" {
  description = "Each copy's ARN, by AWS region."
  value = {
    for aws_region in var.aws_regions :
    aws_region => replace(aws_secretsmanager_secret.this.arn, ":${var.primary_region}:", ":${aws_region}:")
  }
}

output "version_id" {
  description = "The stored version, which is the same in every copy."
  value       = aws_secretsmanager_secret_version.this.version_id
}
