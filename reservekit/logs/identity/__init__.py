"""Deciding which rows form one auction, in logs with duplicated rows or reused auction ids."""
