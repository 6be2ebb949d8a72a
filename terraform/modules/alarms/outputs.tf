output "topic_arn" {
  description = "The topic that the alarms notify."
  value       = aws_sns_topic.this.arn
}
