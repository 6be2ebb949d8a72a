output "arns" {
  description = "Each replica's ARN, by AWS region."
  value = {
    for aws_region in var.aws_regions :
    aws_region => replace(aws_dynamodb_table.this.arn, ":${var.primary_region}:", ":${aws_region}:")
  }
}
