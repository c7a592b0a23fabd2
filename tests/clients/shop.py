"""A Django application. Prints, as JSON, what each of its operations reads in the database that libpq's variables name.

With the argument `create`, it makes its tables instead.
"""

import json
import os
import re
import sys
from types import SimpleNamespace

import django
from django.apps import AppConfig
from django.conf import settings


class Shop(AppConfig):
    name, label, path = __name__, "shop", os.path.dirname(__file__)


CONTRIB = [f"django.contrib.{name}" for name in ("contenttypes", "auth", "admin")]
settings.configure(
    DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", "NAME": os.environ["PGDATABASE"]}},
    INSTALLED_APPS=[*CONTRIB, f"{__name__}.Shop"],
    TEMPLATES=[{"BACKEND": "django.template.backends.django.DjangoTemplates", "APP_DIRS": True}],
    DEFAULT_AUTO_FIELD="django.db.models.AutoField",
    ROOT_URLCONF=__name__,
    SECRET_KEY="for this test",
    STATIC_URL="/static/",
    USE_TZ=False,
)
django.setup()

# ruff: noqa: E402
from django.contrib import admin
from django.contrib.postgres.aggregates import ArrayAgg
from django.core.paginator import Paginator
from django.db import connection, models, transaction
from django.db.models import Avg, Case, Count, Exists, F, Max, Min, OuterRef, Q, Subquery, Sum, When, Window
from django.db.models.functions import Lower, Rank, TruncMonth
from django.forms import ModelChoiceField, modelform_factory
from django.test import RequestFactory
from django.urls import path


class Customer(models.Model):
    email = models.CharField(max_length=50, db_index=True)
    city = models.CharField(max_length=20)
    points = models.IntegerField(default=0)
    created = models.DateField(default="2024-12-31")

    class Meta:
        ordering = ["id"]

    def __str__(self):
        return self.email


class Purchase(models.Model):
    number = models.IntegerField(db_index=True)
    # The cleaned copy lacks some of the customers that purchases name.
    customer = models.ForeignKey(Customer, models.DO_NOTHING, db_constraint=False, related_name="purchases")
    amount = models.DecimalField(max_digits=8, decimal_places=2)
    day = models.DateField()

    class Meta:
        ordering = ["id"]


@admin.register(Customer)
class CustomerAdmin(admin.ModelAdmin):
    list_display = ["id", "email", "city", "points"]
    list_filter = ["city"]
    search_fields = ["email"]
    date_hierarchy = "created"
    list_per_page = 25

    def has_module_permission(self, request):
        return False


urlpatterns = [path("admin/", admin.site.urls)]
customers, purchases = Customer.objects, Purchase.objects
# The first has several rows.
TWICE, NEW = "user3@example.org", "new@example.org"


def admin_list(**query):
    request = RequestFactory().get("/admin/shop/customer/", query)
    request.user = SimpleNamespace(
        is_active=True, is_staff=True, has_perm=lambda *_: True, has_module_perms=lambda _: False
    )
    response = admin.site.get_model_admin(Customer).changelist_view(request)
    listed = response.context_data["cl"]
    cells = re.findall(r'<td class="field-\w+">([^<]*)', response.render().content.decode())
    return listed.result_count, listed.full_result_count, cells


def saved():
    customer = customers.get(email=TWICE)
    customer.points += 5
    customer.save()
    customer.refresh_from_db()
    return customer, customers.get(email=TWICE)


def edited_in_a_form():
    form = modelform_factory(Customer, fields=["city"])({"city": "Oslo"}, instance=customers.get(email=TWICE))
    return form.save(), customers.filter(city="Oslo")


def updated_in_bulk():
    chosen = list(customers.filter(city="Bern"))
    for customer in chosen:
        customer.points = 1
    return customers.bulk_update(chosen, ["points"]), customers.aggregate(Sum("points"))


def raw_sql():
    with connection.cursor() as cursor:
        cursor.execute("SELECT city, percentile_cont(0.5) WITHIN GROUP (ORDER BY points) FROM shop_customer GROUP BY 1")
        return sorted(cursor.fetchall())


def page(number):
    found = Paginator(customers.order_by("email"), 10).page(number)
    return found.paginator.num_pages, found.has_next(), found.object_list


own = purchases.filter(customer=OuterRef("pk"))
OPERATIONS = {
    "all": customers.all,
    "get": lambda: customers.get(email=TWICE),
    "get ignoring case": lambda: customers.get(email__iexact=TWICE.upper()),
    "get by primary key": lambda: customers.get(pk=3),
    "filter": lambda: customers.filter(city="Bern", points__gt=10),
    "exclude": lambda: customers.exclude(Q(city="Bern") | Q(points__lt=20)),
    "first and last": lambda: (customers.first(), customers.last()),
    "earliest and latest": lambda: (customers.earliest("created", "id"), customers.latest("created", "id")),
    "exists": lambda: [customers.filter(pk=pk).exists() for pk in (3, 61, 62)],
    "count": customers.count,
    "count of a filter": lambda: purchases.filter(amount__gt=40).count(),
    "in_bulk": lambda: list(customers.in_bulk(range(55, 70))),
    "values": lambda: purchases.values("number", "amount"),
    "only": lambda: customers.only("email").filter(email=TWICE),
    "distinct": lambda: customers.order_by("points").values_list("points").distinct(),
    "distinct on": lambda: customers.order_by("city", "-points", "id").distinct("city"),
    "slice": lambda: customers.order_by("email", "id")[20:30],
    "first page": lambda: page(1),
    "later page": lambda: page(4),
    "iterator": lambda: list(purchases.iterator(chunk_size=7)),
    "random order": lambda: sorted(customers.order_by("?").values_list("pk")),
    "dates": lambda: customers.dates("created", "month"),
    "aggregate": lambda: purchases.aggregate(Sum("amount"), Avg("amount"), Min("day"), Max("day")),
    "group": lambda: customers.values("city").annotate(Count("id"), Sum("points")).order_by("city"),
    "group by month": lambda: purchases.values(month=TruncMonth("day")).annotate(Sum("amount")).order_by("month"),
    "having": lambda: purchases.values("number").annotate(n=Count("id")).filter(n__gt=1).order_by("number"),
    "array": lambda: customers.values("city").annotate(ids=ArrayAgg("id", order_by="id")).order_by("city"),
    "annotate a count": lambda: customers.annotate(n=Count("purchases")).order_by("id").values_list("id", "n"),
    "annotate a case": lambda: customers.values_list(Lower("email"), Case(When(points__gt=20, then=1), default=0)),
    "window": lambda: customers.values_list("id", Window(Rank(), partition_by="city", order_by="-points")),
    "subquery": lambda: customers.values_list("id", Subquery(own.order_by("-amount").values("amount")[:1])),
    "not exists": lambda: customers.filter(~Exists(own)),
    "in a subquery": lambda: purchases.filter(customer__in=customers.filter(city="Graz")),
    "join": lambda: purchases.filter(customer__points__gt=F("amount")),
    "select_related": lambda: [(it, it.customer) for it in purchases.select_related("customer")],
    "prefetch_related": lambda: [it.purchases.all() for it in customers.prefetch_related("purchases")],
    "related manager": lambda: customers.get(email=TWICE).purchases.all(),
    "union": lambda: customers.filter(city="Bern").union(customers.filter(points__gt=30)).order_by("id"),
    "difference": lambda: customers.difference(customers.filter(city="Bern")).order_by("id"),
    "raw": lambda: list(customers.raw("SELECT * FROM shop_customer WHERE email = %s", [TWICE])),
    "raw SQL": raw_sql,
    "get_or_create, found": lambda: (customers.get_or_create(email=TWICE), customers.count()),
    "get_or_create, new": lambda: (customers.get_or_create(email=NEW)[1], customers.get_or_create(email=NEW)[1]),
    "update_or_create, found": lambda: (customers.update_or_create({"points": 99}, email=TWICE), customers.all()),
    "update_or_create, new": lambda: (customers.update_or_create({"points": 9}, email=NEW)[1], customers.count()),
    "select_for_update": lambda: customers.select_for_update().get(email=TWICE),
    "skip_locked": lambda: purchases.select_for_update(skip_locked=True, of=["self"]).select_related("customer"),
    "save": saved,
    "update": lambda: (customers.filter(email=TWICE).update(points=F("points") + 1) > 0, customers.all()),
    "bulk_update": updated_in_bulk,
    "delete": lambda: (purchases.filter(number=5).delete()[0] > 0, purchases.count()),
    "model form": edited_in_a_form,
    "choices": lambda: [label for _, label in ModelChoiceField(customers.all()).choices],
    "admin list": admin_list,
    "admin page": lambda: admin_list(p=2, o="2.1"),
    "admin search": lambda: admin_list(q="user3"),
    "admin filter": lambda: admin_list(city="Bern", created__year=2024),
}


def plain(result):
    if isinstance(result, models.Model):
        return [getattr(result, field.attname) for field in result._meta.fields]
    return list(result) if isinstance(result, models.QuerySet) else str(result)


def outcome(operation):
    """Each operation's changes are rolled back."""
    with transaction.atomic():
        try:
            read = json.loads(json.dumps(operation(), default=plain))
        except Customer.MultipleObjectsReturned:
            read = "several objects"
        transaction.set_rollback(True)
    return read


if sys.argv[1:] == ["create"]:
    with connection.schema_editor() as editor:
        editor.create_model(Customer)
        editor.create_model(Purchase)
else:
    print(json.dumps({name: outcome(operation) for name, operation in OPERATIONS.items()}))
