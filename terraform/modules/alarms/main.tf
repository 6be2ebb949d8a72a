# CloudWatch alarms in one AWS region, and the topic that they notify.

resource "aws_sns_topic" "this" {
  region = var.aws_region
  name   = "${var.name}-alarms"
}

resource "aws_sns_topic_subscription" "email" {
  for_each = var.emails

  region    = var.aws_region
  topic_arn = aws_sns_topic.this.arn
  protocol  = "email"
  endpoint  = each.key
}

resource "aws_cloudwatch_metric_alarm" "this" {
  for_each = var.alarms

  region            = var.aws_region
  alarm_name        = "${var.name}-${each.key}"
  alarm_description = each.value.description

  namespace   = each.value.namespace
  metric_name = each.value.metric
  dimensions  = each.value.dimensions
  statistic   = each.value.statistic

  period              = 60
  evaluation_periods  = each.value.minutes
  comparison_operator = each.value.below == null ? "GreaterThanThreshold" : "LessThanThreshold"
  threshold           = coalesce(each.value.below, each.value.above)

  # A floor watches a sign of life, so silence breaches it. A ceiling watches trouble, so silence is good.
  treat_missing_data = each.value.below == null ? "notBreaching" : "breaching"

  alarm_actions = [aws_sns_topic.this.arn]
  ok_actions    = [aws_sns_topic.this.arn]
}
