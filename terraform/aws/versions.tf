terraform {
  required_version = ">= 1.11"

  required_providers {
    aws = {
      source  = "hashicorp/aws"
      version = "~> 6.66"
    }
  }
}

# Regional resources name their own AWS region, so one provider serves them all.
provider "aws" {
  region = local.primary_region

  default_tags {
    tags = merge({ Deployment = var.name }, var.tags)
  }
}
